"""Which games dynamic programming can solve, and on what nodes."""

from typing import Any

from stackelberg_mfg.bellman.discretisation.base import Discretisation, FiniteStates
from stackelberg_mfg.bellman.discretisation.grid_fitting import FittedGrid
from stackelberg_mfg.bellman.nodes.chain import Chain, DiscreteChain
from stackelberg_mfg.bellman.nodes.diffusion import needs_grading
from stackelberg_mfg.equations.declarations import declared
from stackelberg_mfg.equations.payment import is_invertible
from stackelberg_mfg.equations.payment_bounds import payment_range
from stackelberg_mfg.equations.risk import aversion_of
from stackelberg_mfg.equations.typed import own_dim
from stackelberg_mfg.settings import Settings

_CHAINS = {"jumps": Chain, "actions": DiscreteChain}


def has_finite_states(game: Any) -> bool:
    return game._dynamics in _CHAINS


def discretise(game: Any) -> Discretisation:
    """The game must be in double precision, on the CPU."""
    return FiniteStates(_CHAINS[game._dynamics](game)) if has_finite_states(game) else FittedGrid(game)


def beyond_a_grid(game: Any) -> str | None:
    """Why one agent's problem against a frozen population fits on no table."""
    if has_finite_states(game):
        return None
    if game._dynamics != "diffusion":
        return "no table is known for its kind of dynamics"
    if own_dim(game) > 2:
        return f"its state has {own_dim(game)} dimensions, and a grid holds one or two"
    if aversion_of(game) and needs_grading(game):
        return "a grid holds `risk` only with a constant sigma and no state_bounds"
    return None


def obstacle(game: Any, settings: Settings) -> str | None:
    """Why the whole game cannot be solved on tables, and with which solver it can."""
    bounded, policy = payment_range(game) is not None, settings.policy
    instead = "explicit_payment" if game.payment and is_invertible(game) and not bounded else "lagrangian"
    reason = beyond_a_grid(game)
    if not has_finite_states(game) and game.rho > 0:
        reason = reason or "common noise makes its population random"
    if game.payment and (not bounded or settings.network == "lstm"):
        reason = reason or "the best payment reads an agent's whole path, which a table does not hold"
    if game.payment and declared(game, "types"):
        reason = reason or "each type must accept its payment, and a table prices one such constraint"
    if game.payment and "x" in policy:
        reason = reason or f"beside a payment, its policy reads only t, and not as policy={policy} says"
    if "mu" in policy and not has_finite_states(game):
        reason = reason or f"policy={policy} reads the population, and a table reads only t and x"
    return reason and f"{reason}. Use solver={instead}."
