"""What all solvers share: the step count, the history, and their place in Lightning's loop."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from inspect import unwrap
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from stackelberg_mfg.bellman.discretisation.base import Discretisation
from stackelberg_mfg.engine.answer import Answer
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.strategy import Rule
from stackelberg_mfg.engine.user_units import Rescaling
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solvers import format_1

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
    # The game's own units, in which networks are trained.
    rescaling: Rescaling
    # Gives the game's nodes, if dynamic programming can solve it.
    tables: Callable[[], Discretisation | None] = lambda: None
    # Where the principal's search starts, shaped (dates + 1, components).
    initial_policy: Tensor | None = None


class Outcome(NamedTuple):
    """What a solver knows of its own answer."""

    finished: bool
    # Whether it had not reached its answer.
    cut_short: bool = False
    # The error that training leaves in the principal's cost through the agents, where that is known.
    cost_stderr: float = 0.0


class Solver(nn.Module, ABC):
    """A step is `loss`, Lightning's backward pass, and `update`.

    What it saves has two parts. The answer is a stable format: `weights`, the history and the `Outcome`. The
    scratch lets training continue bit for bit, and a solver must be able to go on without it.
    """

    # Raise it when the scratch changes its meaning. That of any other version is dropped.
    scratch_version = 1

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.engine, self.settings, self.rule = problem.engine, problem.settings, problem.rule
        self.history: list[dict[str, float]] = []
        self.problem, self.train_seconds = problem, 0.0
        # Why each earlier attempt of `solver=auto` was left. Their steps are not in the history.
        self.earlier: list[str] = []
        # If set, another solver stands by, so this one has only so many steps to settle in.
        self.patience: int | None = None
        # Steps on a coarser time grid, which do not count against that.
        self.coarse_steps = 0
        # Stands in for dropped scratch, until the next step.
        self._stored_outcome: Outcome | None = None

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
        outcome = self._stored_outcome or self.outcome()
        patience = (self.patience or math.inf) * (1 if outcome.cut_short else 2.5)
        return outcome.finished or self.step - self.coarse_steps >= patience

    @property
    def cut_short(self) -> bool:
        return (self._stored_outcome or self.outcome()).cut_short

    @property
    def cost_stderr(self) -> float:
        return (self._stored_outcome or self.outcome()).cost_stderr

    def outcome(self) -> Outcome:
        return Outcome(finished=self.step >= (self.settings.steps or 0))

    def record(self, **figures: float) -> None:
        """Add this step's row to the history. A column that is left out is zero."""
        self.history.append(dict.fromkeys(_HISTORY, 0.0) | figures | {"step": self.step})
        self._stored_outcome = None

    def optimizer(self) -> torch.optim.Optimizer:
        return _Optimizer(self)

    # What a solver saves: tensors and plain values only.

    def weights(self) -> dict[str, Any]:
        """All that `answer` is made from. By default, every parameter and buffer."""
        return {name: value for name, value in self.state_dict().items() if name != "_extra_state"}

    def load_weights(self, weights: dict[str, Any]) -> None:
        self.load_state_dict(self.state_dict() | {name: weights[name] for name in self.weights()})

    def scratch(self) -> dict[str, Any]:
        return {}

    def load_scratch(self, scratch: dict[str, Any]) -> bool:
        """False, with nothing changed, if it does not fit."""
        return True

    def start_from_answer(self) -> None:
        """Make a new solver go on from loaded weights and history, without scratch."""

    def save(self) -> tuple[dict[str, Any], dict[str, Any] | None]:
        """The answer and the scratch."""
        saved = self.get_extra_state()
        return saved["progress"] | {"weights": self.weights()}, saved["scratch"]

    def restore(self, answer: dict[str, Any], scratch: dict[str, Any] | None) -> None:
        """Bring a new solver to the state that `save` gave."""
        self.load_weights(answer["weights"])
        self.set_extra_state({"progress": answer, "scratch": scratch})

    def get_extra_state(self) -> dict[str, Any]:
        """With this, `state_dict` is whole, as a Trainer's own checkpoints need."""
        history = {
            name: torch.tensor([row[name] for row in self.history], dtype=torch.float64) for name in _HISTORY
        }
        outcome = Outcome(self.finished, self.cut_short, self.cost_stderr)
        return {
            "progress": {
                "history": history,
                "train_seconds": self.train_seconds,
                "earlier": list(self.earlier),
                **outcome._asdict(),
            },
            "scratch": None if self._stored_outcome else {"version": self.scratch_version, **self.scratch()},
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if "progress" in state:
            progress, scratch = state["progress"], state["scratch"]
        else:
            progress, scratch = format_1.migrate_progress(state, self.settings.steps)
        self.history, self._stored_outcome, self.train_seconds = [], None, progress["train_seconds"]
        self.earlier = list(progress.get("earlier", ()))
        columns = {name: column.tolist() for name, column in progress["history"].items()}
        for row in zip(*columns.values(), strict=True):
            self.record(**dict(zip(columns, row, strict=True)))
        if not (scratch and scratch["version"] == self.scratch_version and self.load_scratch(scratch)):
            self._stored_outcome = Outcome(*(progress[name] for name in Outcome._fields))
            self.start_from_answer()


class _Optimizer(torch.optim.Optimizer):
    """Hands Lightning's optimisation step to the solver, which keeps the state."""

    # Without the wrappers that hide them from torch's compiler, and import it to do so.
    add_param_group = unwrap(torch.optim.Optimizer.add_param_group)
    zero_grad = unwrap(torch.optim.Optimizer.zero_grad)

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
