"""What the solvers that train a `Strategy` on an engine's rollouts share."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.noise import Size, seed_of
from stackelberg_mfg.engine.rollout import Rollout
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.errors import DivergenceError
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solvers.base import Problem, Solver
from stackelberg_mfg.solvers.strategy_answer import StrategyAnswer


class StrategySolver(Solver):
    strategy: Strategy

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.size = Size(self.settings.N or 1, self.settings.populations or 1)
        self.architecture = Architecture.of(self.settings)
        self._pending: tuple[Rollout, dict[str, float]] | None = None

    def loss(self) -> Tensor:
        with shards.sharded():
            rollout, residual, penalty, nu = self._simulate()
        cost = rollout.principal_cost.mean()
        loss = cost + rollout.multiplier_term + nu * penalty
        names = ("loss", "principal_cost", "terminal_residual", "penalty", "multiplier_term")
        numbers = torch.stack([loss, cost, residual, nu * penalty, rollout.multiplier_term]).detach().tolist()
        self._pending = rollout, dict(zip(names, numbers, strict=True), nu=nu)
        return loss

    def update(self) -> None:
        assert self._pending is not None
        (rollout, row), self._pending = self._pending, None
        self._update(rollout, row)
        self.record(**row)

    def answer(self) -> StrategyAnswer:
        engine = self.engine()
        # Scores are of the mean field game, so they do not use the N that was trained with.
        size = engine.sizing().default_size(Settings(solver="lagrangian"))
        return StrategyAnswer(engine, self.final_strategy(size), size, self.settings, self.cut_short)

    def weights(self) -> dict[str, Any]:
        return dict(self.strategy.state_dict())

    def load_weights(self, weights: dict[str, Any]) -> None:
        self.strategy.load_state_dict(weights)

    @abstractmethod
    def final_strategy(self, size: Size) -> Strategy:
        """A copy of the strategy that is ready for any population. It may be fitted to ones of this size."""

    @abstractmethod
    def _simulate(self) -> tuple[Rollout, Tensor, Tensor, float]:
        """A rollout, E[R²], E[P(R)] and ν."""

    @abstractmethod
    def _update(self, rollout: Rollout, row: dict[str, float]) -> None: ...

    def _new_strategy(self, problem: Problem) -> Strategy:
        seed, explicit = seed_of(self.settings.seed, "weights"), self.settings.solver == "explicit_payment"
        return self.engine().new_strategy(
            self.architecture, seed, explicit, self.rule, problem.terminal_policy
        )

    def _divergence(self, rollout: Rollout, advice: str) -> DivergenceError:
        with torch.no_grad():
            suspects = {
                "the agents' state": rollout.states,
                "the agents' control": rollout.controls,
                "the agents' cost": rollout.agent_cost,
                "the principal's cost": rollout.principal_cost,
                "the terminal residual": rollout.penalty(),
            }
        quantity = next(
            (name for name, value in suspects.items() if not value.isfinite().all()), "the gradient"
        )
        return DivergenceError(f"Training diverged at step {self.step}: {quantity} is not finite. {advice}")
