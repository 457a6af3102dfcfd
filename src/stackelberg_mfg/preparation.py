"""Check a game, settle the settings that were left open, and attach a solver."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from stackelberg_mfg.bellman.choosing import discretise, has_finite_states, obstacle
from stackelberg_mfg.bellman.discretisation.base import Discretisation
from stackelberg_mfg.bellman.nodes.diffusion import needs_grading
from stackelberg_mfg.checks import check_game, ignores_weights
from stackelberg_mfg.checks.features import check_combination, check_declarations
from stackelberg_mfg.checks.shapes import check_dimensions, guarded
from stackelberg_mfg.checks.start import check_start
from stackelberg_mfg.checks.trial import equations_of, reads_density
from stackelberg_mfg.checks.types import check_particles
from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.engine.rule import as_rule
from stackelberg_mfg.engine.sizing import Sizing
from stackelberg_mfg.engines import engine_type
from stackelberg_mfg.equations.declarations import declared
from stackelberg_mfg.equations.payment import is_invertible
from stackelberg_mfg.equations.payment_bounds import payment_range
from stackelberg_mfg.equations.promotion import promoting
from stackelberg_mfg.equations.state_bounds import absorbs
from stackelberg_mfg.equations.stated import equations_for
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.initial_policy import initial_table
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.rescaling import GameUnits
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solvers.base import Problem, Solver
from stackelberg_mfg.solvers.bellman import BellmanSolver
from stackelberg_mfg.solvers.lagrangian import LagrangianSolver
from stackelberg_mfg.solvers.penalty import AdamSolver
from stackelberg_mfg.solvers.penalty_gauss_newton import GaussNewtonSolver

_SOLVERS: dict[str, Callable[[Problem], Solver]] = {
    "lagrangian": LagrangianSolver,
    "nested": LagrangianSolver,
    "explicit_payment": LagrangianSolver,
    "penalty": lambda problem: (GaussNewtonSolver if problem.settings.gauss_newton else AdamSolver)(problem),
    "bellman": BellmanSolver,
}
_PENALTY_STEPS = {"adam": 1000, "gauss_newton": 60}


def with_solver(
    game: BaseGame, settings: Settings, rule: Any = None, *, check_machine: bool = True
) -> BaseGame:
    """A checked copy of the game with `.solver` attached. A `rule` fixes the policy.

    Without `check_machine`, as when a run is loaded, this machine need not be able to train it.
    """
    if not isinstance(game, BaseGame):
        raise InputError(f"Expected an instance of a game, such as MyGame(), got {game!r}.")
    check_dimensions(game)
    check_declarations(game)
    if not has_principal(game) and rule is None:
        rule = torch.zeros(game.time_steps + 1, 0)
    asked, settings = settings, _choose_solver(game, settings, rule is not None)
    check_combination(game, settings)
    on_tables = settings.solver == "bellman"
    if on_tables:
        settings = replace(settings, accelerator="cpu")
    elif check_machine:
        # First without the equations' own needs, since even measuring those allocates the time grid.
        _refuse_untrainable(engine_type(game).sizing_type(game), settings)

    game = game.bare_copy().to(torch.float64 if settings.precision == 64 else torch.float32)
    engine = guarded(
        type(game).__name__, game.engine, "initial_state must return a tensor shaped like its argument."
    )
    engine.check_settings(settings)
    check_start(engine.game)
    rescaling = GameUnits(game)
    findings = check_game(rescaling.engine(rescaling.units), rule is None or game.payment, on_tables)
    if on_tables and (reason := _obstacle(game, settings)):
        if asked.solver == "auto":
            return with_solver(game, replace(asked, solver="lagrangian"), rule, check_machine=check_machine)
        raise InputError(f"solver=bellman cannot solve {type(game).__name__}: {reason}")
    check_particles(game, settings)
    if not on_tables and absorbs(game) and (reason := ignores_weights(game, "particles under absorption")):
        raise InputError(reason)
    game.couple_controls(findings.coupled_controls)
    if not on_tables:
        sizing = engine.sizing()
        settings = _choose_sizes(sizing, settings)
        if check_machine:
            _refuse_untrainable(sizing, settings)

    fixed = None if rule is None else as_rule(rule, engine)
    start = None
    if settings.initial_policy is not None and fixed is None:
        settings = replace(settings, initial_policy=initial_table(settings.initial_policy, game))
        start = torch.tensor(settings.initial_policy, dtype=torch.float64)
    tables = partial(_tables, game, settings)
    problem = Problem(game.engine, settings, fixed, findings.terminal_policy, rescaling, tables, start)
    game.solver = _SOLVERS[settings.solver](problem)
    return game


def has_principal(game: BaseGame) -> bool:
    return bool(game.policy_dim or game.payment)


def in_double_precision(game: BaseGame) -> Any:
    """Its equations as dynamic programming takes them."""
    double = game.bare_copy().to("cpu", torch.float64)
    for name in equations_of(double):
        if hasattr(double, name) and (not hasattr(BaseGame, name) or double.defines(name)):
            vars(double)[name] = promoting(getattr(double, name))
    return equations_for(double)


def may_fall_back(prepared: BaseGame) -> bool:
    """Whether `solver=auto` goes on with `bellman` if this solver fails. Not if networks were asked for."""
    asked, settings = prepared._requested, prepared.solver.settings
    if asked is None or asked.solver != "auto" or settings.solver == "bellman":
        return False
    return not _keeps_networks(asked) and not _obstacle(prepared, settings)


def _keeps_networks(asked: Settings) -> bool:
    return bool(asked.N or asked.width or asked.steps or asked.network != "feedforward")


def _obstacle(game: BaseGame, settings: Settings) -> str | None:
    """For a game that has passed its checks."""
    if (reason := obstacle(game, settings)) or has_finite_states(game):
        return reason
    reason = ignores_weights(in_double_precision(game))
    instead = "" if absorbs(game) else " Or use solver=lagrangian, whose particles are equally likely."
    return reason and reason + instead


def _tables(game: BaseGame, settings: Settings) -> Discretisation | None:
    return None if _obstacle(game, settings) else discretise(in_double_precision(game))


def _first_solver(game: BaseGame, settings: Settings) -> str:
    """What `auto` begins with."""
    if not obstacle(game, settings):
        if has_finite_states(game):
            return "bellman"
        # In one dimension, each of these costs a grid little, and particles much time or noise.
        costly = needs_grading(game) or payment_range(game) or declared(game, "types")
        if game.state_dim == 1 and not _keeps_networks(settings) and (costly or reads_density(game)):
            return "bellman"
    bounded = payment_range(game) or declared(game, "state_bounds")
    return "explicit_payment" if game.payment and is_invertible(game) and not bounded else "lagrangian"


def _choose_solver(game: BaseGame, settings: Settings, fixed_policy: bool) -> Settings:
    name = type(game).__name__
    if settings.solver == "auto":
        settings = replace(settings, solver=_first_solver(game, settings))
    if settings.solver == "bellman" and (reason := obstacle(game, settings)):
        raise InputError(f"solver=bellman cannot solve {name}: {reason}")
    if settings.solver == "explicit_payment" and not (game.payment and is_invertible(game)):
        reason = "defines no inverse_utility" if game.payment else "has no payment"
        raise InputError(
            f"solver=explicit_payment reads the payment off Y_T, but {name} {reason}. Use solver=lagrangian."
        )
    if settings.policy != "t" and (game.policy_dim == 0 or fixed_policy):
        raise InputError(
            f"policy={settings.policy} says what a learned policy reads, but none is learned here."
        )
    return settings


def _choose_sizes(sizing: Sizing, settings: Settings) -> Settings:
    steps = _PENALTY_STEPS[settings.penalty_optimizer] if settings.solver == "penalty" else None
    default = sizing.default_size(settings)
    return replace(
        settings,
        N=settings.N or default.agents,
        populations=settings.populations or default.populations,
        width=settings.width or sizing.default_width(settings),
        steps=settings.steps or steps,
    )


def _refuse_untrainable(sizing: Sizing, settings: Settings) -> None:
    if settings.accelerator == "cuda" and not torch.cuda.is_available():
        raise InputError("accelerator=cuda was asked for, but torch finds no GPU. Use accelerator=cpu.")
    with shards.sharded():
        ranks = shards.world_size()
    sizing.refuse_oversized(settings, Size(settings.N or 64, settings.populations or 1), ranks)
    if settings.N and settings.N % ranks:
        raise InputError(f"N must be a multiple of the {ranks} shards, got {settings.N}.")
