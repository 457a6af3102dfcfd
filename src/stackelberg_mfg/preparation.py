"""Check a game, settle the settings that were left open, and attach a solver."""

from dataclasses import replace
from typing import Any

import torch

from stackelberg_mfg.checks import check_game
from stackelberg_mfg.checks.shapes import check_dimensions, guarded
from stackelberg_mfg.engine.design import Design, seeded
from stackelberg_mfg.engine.noise import Size, seed_of
from stackelberg_mfg.engine.rule import as_rule
from stackelberg_mfg.engine.sizing import EquationLoad, default_size, default_width, refuse_oversized
from stackelberg_mfg.equations.payment import is_invertible
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.models.finite_game import FiniteGame
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solvers.lagrangian import LagrangianSolver
from stackelberg_mfg.solvers.penalty import PenaltySolver

_PENALTY_STEPS = 1000


def with_solver(game: BaseGame, settings: Settings, rule: Any = None) -> BaseGame:
    """A checked copy of the game with `.solver` attached. A `rule` fixes the policy."""
    if not isinstance(game, BaseGame):
        raise InputError(f"Expected an instance of a Game or a FiniteGame, such as MyGame(), got {game!r}.")
    check_dimensions(game)
    settings = _choose_solver(game, settings, rule is not None)
    with shards.sharded():
        ranks = shards.world_size()
    # First without the equations' own needs, since even measuring those allocates the time grid.
    refuse_oversized(game, settings, Size(settings.N or 64, settings.populations or 1), EquationLoad(), ranks)

    game = game.bare_copy().to(torch.float64 if settings.precision == 64 else torch.float32)
    engine = guarded(
        type(game).__name__, game.engine, "initial_state must return a tensor shaped like its argument."
    )
    findings = check_game(game, optimising=rule is None or game.payment)
    game.couple_controls(findings.coupled_controls)
    settings = _choose_sizes(game, settings, ranks)

    deep = settings.solver == "penalty"
    design = Design.of(engine, settings, deep)
    with seeded(seed_of(settings.seed, "weights")):
        fixed = None if rule is None else as_rule(rule, engine)
        strategy = design.strategy(settings.solver == "explicit_payment", fixed, findings.terminal_policy)
    game.solver = (PenaltySolver if deep else LagrangianSolver)(game.engine, settings, strategy)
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
    if (
        isinstance(game, FiniteGame)
        and settings.solver == "penalty"
        and settings.penalty_function != "quadratic"
    ):
        raise InputError(
            "A finite game carries only the moments of R, so it needs penalty_function=quadratic."
        )
    if settings.accelerator == "cuda" and not torch.cuda.is_available():
        raise InputError("accelerator=cuda was asked for, but torch finds no GPU. Use accelerator=cpu.")
    return settings


def _choose_sizes(game: BaseGame, settings: Settings, ranks: int) -> Settings:
    load = EquationLoad.measure(game)
    default = default_size(game, settings, load)
    size = Size(settings.N or default.agents, settings.populations or default.populations)
    refuse_oversized(game, settings, size, load, ranks)
    if size.agents % ranks:
        raise InputError(f"N must be a multiple of the {ranks} shards, got {size.agents}.")
    return replace(
        settings,
        N=size.agents,
        populations=size.populations,
        width=settings.width or default_width(game, settings),
        steps=settings.steps or (_PENALTY_STEPS if settings.solver == "penalty" else None),
    )
