"""The solution under analysis, and how games near it are solved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from stackelberg_mfg.api import fit
from stackelberg_mfg.attempts import attempt, concluded
from stackelberg_mfg.bellman.choosing import has_finite_states, obstacle
from stackelberg_mfg.engine.score import Estimate
from stackelberg_mfg.errors import DivergenceError, InputError
from stackelberg_mfg.initial_policy import initial_table
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.preparation import has_principal
from stackelberg_mfg.restoring import start
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solution import Solution


@dataclass(frozen=True)
class Task:
    """A game to solve: under a fixed `rule`, or among policies that read `policy`."""

    game: BaseGame
    rule: Any = None
    policy: str = "t"


class Subject:
    def __init__(self, solution: Solution) -> None:
        self.solution, self.game, self.answer = solution, solution.game, solution._answer
        self.settings = solution.settings
        self.task = Task(
            self.game, self.answer.rule if has_principal(self.game) else None, self.settings.policy
        )
        self._again: dict[bool, Solution] = {}

    @cached_property
    def stake(self) -> float:
        """A size for changes of the principal's cost, which no constant in that cost inflates."""
        spread = self.solution._problem.rescaling.spreads.principal
        return self.solution.certificate.principal_gain or spread or abs(self.solution.principal_cost) or 1.0

    def solve(self, *tasks: Task) -> list[Solution]:
        """All by one method: on tables where that is quick, and else, or if that fails, as the run was."""
        if self.answer.on_tables:
            return [self._solved(task, on_tables=True) for task in tasks]
        if all(map(_quick_on_tables, tasks)):
            try:
                solutions = [self._solved(task, on_tables=True) for task in tasks]
                if all(set(one.certificate._failed) <= {"uniqueness"} for one in solutions):
                    return solutions
            except (InputError, DivergenceError):
                pass
        return [self._solved(task, on_tables=False) for task in tasks]

    def _solved(self, task: Task, on_tables: bool) -> Solution:
        if task is not self.task:
            return _quietly(task, self._settings(task, on_tables))
        if on_tables == self.answer.on_tables and self.settings.solver != "penalty":
            return self.solution
        if on_tables not in self._again:
            self._again[on_tables] = _quietly(task, self._settings(task, on_tables))
        return self._again[on_tables]

    def _settings(self, task: Task, on_tables: bool) -> Settings:
        """The run's own, without its limit on the steps, and starting from its policy."""
        asked: Settings = self.game._requested or self.settings
        if asked.solver == "penalty":
            asked = Settings(seed=asked.seed, unique_equilibrium=asked.unique_equilibrium)
        solver = (
            "bellman" if on_tables else asked.solver if task.game.payment == self.game.payment else "auto"
        )
        sought = task.rule is None and task.game.policy_dim
        first = initial_table(self.solution, task.game) if sought else None
        return replace(asked, solver=solver, policy=task.policy, steps=None, initial_policy=first)


def cost_of(solution: Solution) -> Estimate:
    return Estimate(solution.principal_cost, solution.principal_cost_stderr)


def failures_of(solutions: Sequence[Solution]) -> list[str]:
    return list(dict.fromkeys(failure for one in solutions for failure in one.certificate.failures))


def _quick_on_tables(task: Task) -> bool:
    small = not task.game.payment and (has_finite_states(task.game) or task.game.state_dim == 1)
    return (
        small and task.policy in ("t", "constant") and not obstacle(task.game, Settings(policy=task.policy))
    )


def _quietly(task: Task, settings: Settings) -> Solution:
    """Like `solve`, but notices and failures are the caller's to report."""
    state: Solution | BaseGame = start(task.game, settings, task.rule)
    while not isinstance(state, Solution):
        state = concluded(state, attempt(state, fit))
    return state
