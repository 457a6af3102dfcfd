"""Check a game, settle the settings that were left open, and attach a solver."""

from dataclasses import replace
from typing import Any

import torch

from stackelberg_mfg.checks import check_game
from stackelberg_mfg.checks.shapes import check_dimensions, guarded
from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.engine.rule import as_rule
from stackelberg_mfg.engine.sizing import Sizing
from stackelberg_mfg.engines import engine_type
from stackelberg_mfg.equations.payment import is_invertible
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solvers.base import Problem, Solver
from stackelberg_mfg.solvers.lagrangian import LagrangianSolver
from stackelberg_mfg.solvers.penalty import PenaltySolver

_SOLVERS: dict[str, type[Solver]] = {
    "lagrangian": LagrangianSolver,
    "nested": LagrangianSolver,
    "explicit_payment": LagrangianSolver,
    "penalty": PenaltySolver,
}
_PENALTY_STEPS = 1000


def with_solver(
    game: BaseGame, settings: Settings, rule: Any = None, *, check_machine: bool = True
) -> BaseGame:
    """A checked copy of the game with `.solver` attached. A `rule` fixes the policy.

    Without `check_machine`, as when a run is loaded, this machine need not be able to train it.
    """
    if not isinstance(game, BaseGame):
        raise InputError(f"Expected an instance of a Game or a FiniteGame, such as MyGame(), got {game!r}.")
    check_dimensions(game)
    settings = _choose_solver(game, settings, rule is not None)
    if check_machine:
        # First without the equations' own needs, since even measuring those allocates the time grid.
        _refuse_untrainable(engine_type(game).sizing_type(game), settings)

    game = game.bare_copy().to(torch.float64 if settings.precision == 64 else torch.float32)
    engine = guarded(
        type(game).__name__, game.engine, "initial_state must return a tensor shaped like its argument."
    )
    engine.check_settings(settings)
    findings = check_game(game, optimising=rule is None or game.payment)
    game.couple_controls(findings.coupled_controls)
    sizing = engine.sizing()
    settings = _choose_sizes(sizing, settings)
    if check_machine:
        _refuse_untrainable(sizing, settings)

    fixed = None if rule is None else as_rule(rule, engine)
    game.solver = _SOLVERS[settings.solver](Problem(game.engine, settings, fixed, findings.terminal_policy))
    return game


def _choose_solver(game: BaseGame, settings: Settings, fixed_policy: bool) -> Settings:
    name, explicit_fits = type(game).__name__, game.payment and is_invertible(game)
    if settings.solver == "auto":
        settings = replace(settings, solver="explicit_payment" if explicit_fits else "lagrangian")
    if settings.solver == "explicit_payment" and not explicit_fits:
        reason = "defines no inverse_utility" if game.payment else "has no payment"
        raise InputError(
            f"solver=explicit_payment reads the payment off Y_T, but {name} {reason}. Use solver=lagrangian."
        )
    if game.policy_dim == 0 and not game.payment:
        raise InputError(
            f"{name} has neither a policy nor a payment, so the principal has nothing to choose."
        )
    if settings.policy != "t" and (game.policy_dim == 0 or fixed_policy):
        raise InputError(
            f"policy={settings.policy} says what a learned policy reads, but none is learned here."
        )
    return settings


def _choose_sizes(sizing: Sizing, settings: Settings) -> Settings:
    default = sizing.default_size(settings)
    return replace(
        settings,
        N=settings.N or default.agents,
        populations=settings.populations or default.populations,
        width=settings.width or sizing.default_width(settings),
        steps=settings.steps or (_PENALTY_STEPS if settings.solver == "penalty" else None),
    )


def _refuse_untrainable(sizing: Sizing, settings: Settings) -> None:
    if settings.accelerator == "cuda" and not torch.cuda.is_available():
        raise InputError("accelerator=cuda was asked for, but torch finds no GPU. Use accelerator=cpu.")
    with shards.sharded():
        ranks = shards.world_size()
    sizing.refuse_oversized(settings, Size(settings.N or 64, settings.populations or 1), ranks)
    if settings.N and settings.N % ranks:
        raise InputError(f"N must be a multiple of the {ranks} shards, got {settings.N}.")
