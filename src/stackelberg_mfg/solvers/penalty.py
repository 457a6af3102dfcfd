"""`penalty`: minimise J + ν E[P(R)], on one new population a step. With Adam, the paper's Algorithm 2."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Noise, Size, seed_of
from stackelberg_mfg.engine.rollout import Rollout
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.solvers.base import Problem
from stackelberg_mfg.solvers.schedules import next_nu, penalty_function
from stackelberg_mfg.solvers.strategy_solver import StrategySolver


class PenaltySolver(StrategySolver):
    """The loss. A subclass moves the weights."""

    balanced_noise = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.strategy = self._new_strategy(problem)
        self.strategy.binds_initial_value = self.engine().game.payment

    def final_strategy(self, size: Size) -> Strategy:
        return copy.deepcopy(self.strategy).requires_grad_(False)

    def _draw(self) -> Noise:
        seed = seed_of(self.settings.seed, "training", self.step)
        return self.engine().draw(self.size, seed, balanced=self.balanced_noise)

    def _simulate(self) -> tuple[Rollout, Tensor, Tensor, float]:
        return self._evaluate(self._draw())

    def _evaluate(self, noise: Noise) -> tuple[Rollout, Tensor, Tensor, float]:
        rollout = self.engine().rollout(self.strategy, noise)
        residual, function = rollout.penalty(), penalty_function(self.settings)
        penalty = residual if function is None else rollout.penalty(function)
        return rollout, residual, penalty, next_nu(self.settings, self.history)

    def _require_finite(self, rollout: Rollout, row: dict[str, float], advice: str) -> None:
        weights = list(self.strategy.parameters())
        shards.average_gradients(weights)
        squares = [float(weight.grad.square().sum()) for weight in weights if weight.grad is not None]
        if not math.isfinite(row["loss"] + sum(squares)):
            raise self._divergence(rollout, advice)


class AdamSolver(PenaltySolver):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.adam = torch.optim.Adam(self.strategy.parameters(), self.settings.learning_rate)

    def _update(self, rollout: Rollout, row: dict[str, float]) -> None:
        self._require_finite(rollout, row, "Try a smaller learning_rate, nu or dt, or the default solver.")
        # The rate falls a hundredfold along half a cosine.
        remaining = (1 + math.cos(math.pi * self.step / (self.planned_steps or 1))) / 2
        self.adam.param_groups[0]["lr"] = self.settings.learning_rate * (0.01 + 0.99 * remaining)
        self._move_moments()
        self.adam.step()
        policy, bounds = self.strategy.policy, self.engine().policy_bounds
        if policy is not None and policy.encoder is None and bounds is not None:
            policy.weight.data.clamp_(*bounds)

    def _move_moments(self) -> None:
        """Adam's moments are loaded before a Trainer moves the weights to their device and precision."""
        for weight, state in self.adam.state.items():
            state.update({name: state[name].to(weight) for name in ("exp_avg", "exp_avg_sq")})

    def scratch(self) -> dict[str, Any]:
        return {"adam": copy.deepcopy(self.adam.state_dict())}

    def load_scratch(self, scratch: dict[str, Any]) -> bool:
        self.adam.load_state_dict(copy.deepcopy(scratch["adam"]))
        return True
