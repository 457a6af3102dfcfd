"""What all solvers share: the step count, the history, and their place in Lightning's loop."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from stackelberg_mfg.engine.answer import Answer
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.strategy import Rule
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.settings import Settings

_HISTORY = ("step", "loss", "principal_cost", "terminal_residual", "penalty", "multiplier_term", "nu")


@dataclass(frozen=True)
class Problem:
    """What a solver is built from."""

    # Gives the engine for the game's present device and precision, which a Trainer may change.
    engine: Callable[[], Engine]
    settings: Settings
    # The policy, if it is given and not sought.
    rule: Rule | None
    # Whether a terminal cost reads λ(T).
    terminal_policy: bool


class Solver(nn.Module, ABC):
    """A step is `loss`, Lightning's backward pass, and `update`. `state_dict` is all that resuming needs."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.engine, self.settings, self.rule = problem.engine, problem.settings, problem.rule
        self.history: list[dict[str, float]] = []
        self.train_seconds = 0.0

    @abstractmethod
    def loss(self) -> Tensor:
        """Evaluate the present point, and leave it as it is."""

    @abstractmethod
    def update(self) -> None:
        """Move on from the point that `loss` evaluated, and `record` the step."""

    @abstractmethod
    def answer(self) -> Answer:
        """The present point, however far training has come."""

    @property
    def step(self) -> int:
        return len(self.history)

    @property
    def planned_steps(self) -> int | None:
        return self.settings.steps

    @property
    def finished(self) -> bool:
        return self.step >= (self.settings.steps or 0)

    @property
    def cut_short(self) -> bool:
        """Whether the solver itself knows that it had not reached its answer."""
        return False

    @property
    def cost_stderr(self) -> float:
        """The error that training leaves in the principal's cost through the agents, where that is known."""
        return 0.0

    def record(self, **figures: float) -> None:
        """Add this step's row to the history. A column that is left out is zero."""
        self.history.append(dict.fromkeys(_HISTORY, 0.0) | figures | {"step": self.step})

    def optimizer(self) -> torch.optim.Optimizer:
        return _Optimizer(self)

    def get_extra_state(self) -> dict[str, Any]:
        rows = [[row[key] for key in _HISTORY] for row in self.history]
        return {"history": torch.tensor(rows, dtype=torch.float64), "train_seconds": self.train_seconds}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        rows = state["history"].tolist()
        self.history = [dict(zip(_HISTORY, [int(row[0]), *row[1:]], strict=True)) for row in rows]
        self.train_seconds = state["train_seconds"]


class _Optimizer(torch.optim.Optimizer):
    """Hands Lightning's optimisation step to the solver, which keeps the state."""

    def __init__(self, solver: Solver) -> None:
        super().__init__([{"params": [weight for weight in solver.parameters() if weight.requires_grad]}], {})
        self.solver = solver

    def step(self, closure: Any = None) -> Any:
        began = time.perf_counter()
        # The backward pass of a sharded loss reduces over the ranks too.
        with shards.sharded():
            loss = closure() if closure else None
            self.solver.update()
        self.solver.train_seconds += time.perf_counter() - began
        return loss
