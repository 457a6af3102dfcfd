"""What all solvers share: the step count, the history, and their place in Lightning's loop."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from stackelberg_mfg.engine.interface import Engine, Rollout
from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.engine.strategy import Rule, Strategy
from stackelberg_mfg.errors import DivergenceError
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.settings import Settings

_HISTORY = ("step", "loss", "principal_cost", "terminal_residual", "penalty", "multiplier_term", "nu")


class Solver(nn.Module):
    """`loss` simulates and changes nothing; `update` then uses its gradient. `state_dict` holds the rest."""

    strategy: Strategy

    def __init__(self, engine: Callable[[], Engine], settings: Settings) -> None:
        super().__init__()
        self.engine, self.settings = engine, settings
        self.size = Size(settings.N or 1, settings.populations or 1)
        self.history: list[dict[str, float]] = []
        self.train_seconds = 0.0
        self._pending: tuple[Rollout, dict[str, float]] | None = None

    @property
    def step(self) -> int:
        return len(self.history)

    @property
    def planned_steps(self) -> int | None:
        return self.settings.steps

    @property
    def rule(self) -> Rule | None:
        return self.strategy.rule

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

    def loss(self) -> Tensor:
        with shards.sharded():
            rollout, residual, penalty, nu = self._simulate()
        cost = rollout.principal_cost.mean()
        loss = cost + rollout.multiplier_term + nu * penalty
        numbers = torch.stack([loss, cost, residual, nu * penalty, rollout.multiplier_term]).detach().tolist()
        self._pending = rollout, dict(zip(_HISTORY, [self.step, *numbers, nu], strict=True))
        return loss

    def update(self) -> None:
        assert self._pending is not None
        (rollout, row), self._pending = self._pending, None
        self._update(rollout, row)
        self.history.append(row)

    def optimizer(self) -> torch.optim.Optimizer:
        return _Optimizer(self)

    def final_strategy(self, size: Size) -> Strategy:
        """A copy of the strategy that is ready for any population. It may be fitted to ones of this size."""
        raise NotImplementedError

    def _simulate(self) -> tuple[Rollout, Tensor, Tensor, float]:
        """A rollout, E[R²], E[P(R)] and ν."""
        raise NotImplementedError

    def _update(self, rollout: Rollout, row: dict[str, float]) -> None:
        raise NotImplementedError

    def _divergence(self, rollout: Rollout, advice: str) -> DivergenceError:
        with torch.no_grad():
            suspects = {
                "the agents' state": rollout.states if rollout.shares is None else rollout.shares,
                "the agents' control": rollout.controls,
                "the agents' cost": rollout.agent_cost,
                "the principal's cost": rollout.principal_cost,
                "the terminal residual": rollout.penalty(None),
            }
        quantity = next(
            (name for name, value in suspects.items() if not value.isfinite().all()), "the gradient"
        )
        return DivergenceError(f"Training diverged at step {self.step}: {quantity} is not finite. {advice}")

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
        super().__init__([weight for weight in solver.parameters() if weight.requires_grad], {})
        self.solver = solver

    def step(self, closure: Any = None) -> Any:
        began = time.perf_counter()
        # The backward pass of a sharded loss reduces over the ranks too.
        with shards.sharded():
            loss = closure() if closure else None
            self.solver.update()
        self.solver.train_seconds += time.perf_counter() - began
        return loss
