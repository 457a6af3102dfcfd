"""From a game and settings to a solution, through Lightning and without Hydra."""

import logging
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

from pytorch_lightning import Callback

from stackelberg_mfg.attempts import attempt, concluded
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.initial_policy import initial_table
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.notices import input_notices
from stackelberg_mfg.numerics.allocator import reusing_memory
from stackelberg_mfg.preparation import has_principal
from stackelberg_mfg.reporting.progress import advance, announce, is_watched, progress_bar
from stackelberg_mfg.reporting.tables import printable
from stackelberg_mfg.restoring import start
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solution import Solution
from stackelberg_mfg.storage.targets import refuse_training_on_import
from stackelberg_mfg.trainer import EachRow, own_torch_modes, train

_log = logging.getLogger(__package__)


def solve(game: BaseGame, *, progress: bool | None = None, **settings: Any) -> Solution:
    """Find the principal's best choice, and certify it. The keywords are the command line's settings.

    `progress` turns the progress bar on or off. By default a terminal and a notebook show it.
    """
    if isinstance(game, BaseGame) and not has_principal(game):
        raise InputError(
            f"{type(game).__name__} has neither a policy nor a payment, so the principal has nothing to "
            "choose. For the agents' equilibrium, call solve_equilibrium(game)."
        )
    return _solve(_prepare(game, settings), progress)


def solve_equilibrium(
    game: BaseGame, rule: Any = None, /, *, progress: bool | None = None, **settings: Any
) -> Solution:
    """Find the agents' equilibrium under a given policy, and what that policy costs the principal.

    `rule` is a number, one number a component, a table with a row a date, a function of t, or a function of
    (t, x, mu). A game with no policy takes none. A payment is still chosen at its best.
    """
    if rule is None and isinstance(game, BaseGame) and game.policy_dim:
        raise InputError("Give the policy to fix as the second argument: solve_equilibrium(game, 0.5).")
    return _solve(_prepare(game, settings, rule), progress)


def prepare(game: BaseGame, **settings: Any) -> BaseGame:
    """A checked copy of the game with a solver attached, for a Lightning Trainer of your own."""
    if "lightning.pytorch" in sys.modules:
        _log.warning(
            "Games are modules of the package pytorch_lightning, which a Trainer of the package lightning "
            "refuses. Write `from pytorch_lightning import Trainer`, and likewise for callbacks and loggers."
        )
    return _prepare(game, settings)


def fit(prepared: BaseGame, callbacks: Sequence[Callback] = (), logger: Any = False) -> None:
    """Train from the solver's present step until it has finished, or a callback stops the Trainer."""
    if not prepared.solver.finished:
        with reusing_memory(), own_torch_modes():
            train(prepared, prepared.solver.settings.accelerator, callbacks, logger)


def _prepare(game: BaseGame, settings: dict[str, Any], rule: Any = None) -> BaseGame:
    refuse_training_on_import()
    if isinstance(game, BaseGame) and rule is None and game.policy_dim:
        settings = {"policy": game._default_policy} | settings
    first = settings.get("initial_policy")
    if isinstance(game, BaseGame) and (callable(first) or isinstance(first, Solution)):
        settings = settings | {"initial_policy": initial_table(first, game.bare_copy())}
    prepared = start(game, Settings.from_keywords(**settings), rule)
    # Before training, while there is still time to act on them.
    for notice in input_notices(prepared):
        _log.warning(notice)
    return prepared


def _solve(prepared: BaseGame, progress: bool | None) -> Solution:
    logged, shown = input_notices(prepared), is_watched() if progress is None else progress
    while True:
        with progress_bar(printable(type(prepared).__name__), 0, prepared.solver.planned_steps, shown) as bar:
            divergence = attempt(prepared, partial(fit, callbacks=[EachRow(partial(advance, bar))]))
            announce(bar, "certifying")
            solution = concluded(prepared, divergence)
        if isinstance(solution, Solution):
            break
        prepared = solution
        logged.append(prepared.solver.earlier[-1])
        _log.warning(logged[-1])
    for notice in solution.notices:
        if notice not in logged:
            _log.warning(notice)
    if not solution.certificate.passed:
        _log.warning("Not converged. %s", " ".join(solution.certificate.failures))
    return solution
