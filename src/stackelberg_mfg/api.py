"""From a game and settings to a solution, through Lightning and without Hydra."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment  # type: ignore[attr-defined]

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.numerics.allocator import reusing_memory
from stackelberg_mfg.preparation import with_solver
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solution import Solution


def solve(game: BaseGame, **settings: Any) -> Solution:
    """Find the principal's best choice, and certify it. The keywords are the command line's settings."""
    return _solve(prepare(game, **settings))


def solve_equilibrium(game: BaseGame, rule: Any = None, /, **settings: Any) -> Solution:
    """Find the agents' equilibrium under a given policy, and what that policy costs the principal.

    `rule` is a number, one number a component, a table with a row a date, a function of t, or a function of
    (t, x, mu). In a game with a payment, the payment is still chosen at its best.
    """
    if rule is None:
        raise InputError("Give the policy to fix as the second argument: solve_equilibrium(game, 0.5).")
    return _solve(with_solver(game, Settings.from_keywords(**settings), rule))


def prepare(game: BaseGame, **settings: Any) -> BaseGame:
    """A checked copy of the game with a solver attached, for a Lightning Trainer of your own."""
    return with_solver(game, Settings.from_keywords(**settings))


def _solve(prepared: BaseGame) -> Solution:
    fit(prepared)
    solution = Solution.from_game(prepared)
    if not solution.certificate.passed:
        logging.getLogger(__package__).warning("Not converged. %s", " ".join(solution.certificate.failures))
    return solution


def fit(prepared: BaseGame, callbacks: Sequence[Callback] = (), logger: Any = False) -> None:
    """Train from the solver's present step until it has finished, or a callback stops the Trainer."""
    if prepared.solver.finished:
        return
    settings = prepared.solver.settings
    with _quiet_lightning(), reusing_memory(), torch.enable_grad():
        trainer = Trainer(
            accelerator=settings.accelerator,
            devices=1,
            precision="64-true" if settings.precision == 64 else "32-true",
            max_epochs=1,
            logger=logger,
            # Otherwise Lightning takes a SLURM job for a cluster of its own to manage.
            plugins=[LightningEnvironment()],
            callbacks=list(callbacks),
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(prepared)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric)\.")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
