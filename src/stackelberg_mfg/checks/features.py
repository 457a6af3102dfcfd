"""Declared features must be well formed, and must be able to work together and with the solver."""

import math
from collections.abc import Callable
from typing import Any

import torch

from stackelberg_mfg.checks.code import class_members
from stackelberg_mfg.checks.shared import check_stock_is_whole
from stackelberg_mfg.checks.types import check_types
from stackelberg_mfg.equations.agent_types import each_type
from stackelberg_mfg.equations.bounds import as_bounds
from stackelberg_mfg.equations.declarations import DECLARATIONS, Declaration, declared, declares
from stackelberg_mfg.equations.payment_bounds import payment_range
from stackelberg_mfg.equations.signatures import DECLARED_BY_SIGNATURE
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.models.finite_states import FiniteStateGame
from stackelberg_mfg.settings import Settings

# Pairs of what `traits_of` names that cannot work together, and what to do instead.
_CONFLICTS = {
    ("volatility", "finite states"): "Its noise is in its jumps.",
    ("state_bounds", "finite states"): "A state with no jump out of it absorbs.",
    (
        "excess_demand",
        "discrete actions",
    ): "State it as a FiniteGame, or write the price as a function of mu.",
    ("stock_drift", "discrete actions"): "State it as a FiniteGame.",
    ("types", "solver=penalty"): "The paper's networks have no last layer for each type. Use solver=auto.",
    ("volatility", "solver=penalty"): "Its loss is written for a constant one. Use solver=auto.",
    ("state_bounds", "solver=penalty"): "Its loss has no term for a bound. Use solver=auto.",
    ("state_bounds", "solver=explicit_payment"): "It reads the shocks, which a bound hides. Use solver=auto.",
    ("payment_bounds", "no payment"): "Set payment = True.",
    ("payment_bounds", "solver=explicit_payment"): "Such a payment is unbounded. Use solver=auto.",
    ("payment_bounds", "solver=penalty"): "Its loss takes participation to bind. Use solver=auto.",
    ("payment_bounds", "networks for finite states"): "Use solver=bellman, with a policy of t and no lstm.",
    ("risk", "solver=penalty"): "Its loss would be that of another game on the time grid. Use solver=auto.",
    ("risk", "finite states"): "The solvers price only the risk of normal shocks.",
    ("risk", "common noise without an explicit payment"): "Each agent would fear other common shocks.",
}


def traits_of(game: BaseGame, settings: Settings) -> set[str]:
    """The features that the game declares, and what else they may conflict with."""
    finite = isinstance(game, FiniteStateGame)
    traits = {name for name in DECLARATIONS if declared(game, name)}
    traits |= {name for name in DECLARED_BY_SIGNATURE if declares(game, name)}
    traits |= {f"{name}={getattr(settings, name)}" for name in ("solver", "network", "policy")}
    traits.add("a payment" if game.payment else "no payment")
    if game._dynamics == "actions":
        traits.add("discrete actions")
    if finite:
        traits.add("finite states")
        traits |= set() if settings.solver == "bellman" else {"networks for finite states"}
    elif getattr(game, "rho", 0) > 0:
        traits.add("common noise")
        if settings.solver != "explicit_payment":
            traits.add("common noise without an explicit payment")
    return traits


def check_declarations(game: BaseGame) -> None:
    name = type(game).__name__
    for member, value in (class_members(game) | game.own_members()).items():
        value = getattr(game, member) if member in DECLARATIONS else value
        if isinstance(value, Declaration) and not isinstance(value, DECLARATIONS.get(member, ())):
            homes = " or ".join(
                f"`{home}`" for home, kinds in DECLARATIONS.items() if isinstance(value, kinds)
            )
            raise InputError(f"{name}.{member} is {value}, which belongs in {homes}.")
    if callable(game.control_bounds) and not declares(game, "control_bounds"):
        raise InputError(f"As a method, {name}.control_bounds must be control_bounds(self, t, x, mu, lam).")
    check_stock_is_whole(game)
    check_types(game)
    for member, check in _CHECKS.items():
        for one in each_type(game):
            if declaration := declared(one, member):
                check(one, declaration)


def check_combination(game: BaseGame, settings: Settings) -> None:
    traits = traits_of(game, settings)
    for (one, other), instead in _CONFLICTS.items():
        if {one, other} <= traits:
            raise InputError(f"{type(game).__name__} cannot combine `{one}` with {other}. {instead}")


def _check_discounting(game: BaseGame, rates: Any) -> None:
    for side in ("agents", "principal"):
        rate = getattr(rates, side)
        if not isinstance(rate, int | float) or not math.isfinite(rate) or abs(rate) * game.T > 50:
            raise InputError(
                f"Discounting({side}=...) must be one rate per unit of time, at most 50 / T in size, "
                f"got {rate!r}."
            )


def _check_state_bounds(game: BaseGame, bounds: Any) -> None:
    ends = as_bounds("state_bounds", (bounds.low, bounds.high), game.state_dim, torch.empty(0))
    if ends is None or (ends[0] == ends[1]).any():
        raise InputError(f"state_bounds must leave room between low and high, got {bounds}.")


def _check_risk(game: BaseGame, risk: Any) -> None:
    if not isinstance(risk.aversion, int | float) or not math.isfinite(risk.aversion):
        raise InputError(f"RiskSensitive takes one finite number for all agents, got {risk.aversion!r}.")


def _check_payment_bounds(game: BaseGame, bounds: Any) -> None:
    numbers = all(end is None or isinstance(end, int | float) for end in (bounds.low, bounds.high))
    if not (numbers and (ends := payment_range(game)) and ends[0] < ends[1]):
        raise InputError(f"payment_bounds must have low < high, each one number or None, got {bounds}.")


_CHECKS: dict[str, Callable[[BaseGame, Any], None]] = {
    "risk": _check_risk,
    "payment_bounds": _check_payment_bounds,
    "discounting": _check_discounting,
    "state_bounds": _check_state_bounds,
}
