"""`penalty_optimizer=gauss_newton`: damped Gauss–Newton steps on the paper's loss, in all weights at once.

The gradient is the loss's own, so the approximations in the matrix change the way, and not where it ends.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from stackelberg_mfg.engine.memory import available_bytes
from stackelberg_mfg.engine.noise import Noise
from stackelberg_mfg.engine.rollout import Rollout
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.numerics.gauss_newton import Box, QuadraticModel
from stackelberg_mfg.solvers.base import Problem
from stackelberg_mfg.solvers.penalty import PenaltySolver

# A ridge beside E[∇R∇Rᵀ]. Its second part grows with E[R²] and the weights an agent, so that a step does
# not fit the one population that it sees.
_LEAST_RIDGE, _RIDGE_PER_RESIDUAL = 1e-5, 0.3
# The share of the damping that falls on the weights themselves, beside that on λ and z.
_WEIGHT_DAMPING = 1e-3
# R is far from linear in hidden weights, so they are held this much harder, and their step is capped.
_HIDDEN_STIFFNESS, _LONGEST_HIDDEN_STEP = 100.0, 0.3
_FIRST_DAMPING, _MOST_DAMPING = 10.0, 1e8
_TRIALS, _CORRECTIONS = 5, 2


class _Point(NamedTuple):
    """Where a step starts. Vectors are in double precision."""

    weights: Tensor
    gradient: Tensor
    residuals: Tensor
    jacobian: Tensor
    loss: float


class GaussNewtonSolver(PenaltySolver):
    # Among independent agents the others' noise leaves a floor of order 1/N under E[R²], which ν magnifies.
    balanced_noise = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        # Stands for the curvature of J, of which Gauss–Newton knows nothing.
        self.damping = _FIRST_DAMPING
        self._sample: tuple[Noise, Tensor] | None = None

    def scratch(self) -> dict[str, Any]:
        return {"damping": self.damping}

    def load_scratch(self, scratch: dict[str, Any]) -> bool:
        self.damping = scratch["damping"]
        return True

    def _simulate(self) -> tuple[Rollout, Tensor, Tensor, float]:
        if not self.history:
            self._refuse_oversized()
        noise = self._draw()
        rollout, residual, penalty, nu = self._evaluate(noise)
        if torch.is_grad_enabled():
            # A move of the population mostly shifts everyone's R alike, so E[R] is differentiated exactly.
            mean = shards.average(rollout.residuals().mean())
            slopes = torch.autograd.grad(mean, self._weights(), retain_graph=True, materialize_grads=True)
            self._sample = noise, shards.average(_flat(slopes))
        return rollout, residual, penalty, nu

    @torch.no_grad()
    def _update(self, rollout: Rollout, row: dict[str, float]) -> None:
        self._require_finite(rollout, row, "Try a smaller nu or dt, or the default solver.")
        assert self._sample is not None
        (noise, mean_slope), self._sample = self._sample, None
        jacobian, gram, metric = self._linearise(rollout, mean_slope)
        weights, hidden = self._weights(), self._hidden_mask()
        gradient = _flat(
            torch.zeros_like(weight) if weight.grad is None else weight.grad for weight in weights
        )
        point = _Point(_flat(weights), gradient, rollout.residuals().double(), jacobian, row["loss"])

        stiffness = torch.diag(1 + _HIDDEN_STIFFNESS * hidden)
        crowding = len(gram) / (self.size.agents * self.size.populations)
        ridge = _LEAST_RIDGE + _RIDGE_PER_RESIDUAL * crowding * row["terminal_residual"]
        penalty_part, metric = (
            2 * row["nu"] * (gram + ridge * stiffness),
            metric + _WEIGHT_DAMPING * stiffness,
        )
        # In the second half, steps shrink so as to average the populations' sampling errors.
        rate = 1 / (1 + max(self.step - (self.planned_steps or 0) / 2, 0) / 2)
        rounding = 10 * torch.finfo(weights[0].dtype).eps * abs(row["loss"])
        for _ in range(_TRIALS):
            model = QuadraticModel(penalty_part + self.damping * metric, self._box())
            step = model.best_step(gradient, point.weights)
            step *= min(rate, _LONGEST_HIDDEN_STEP / max(float((step * hidden).norm()), 1e-30))
            predicted = -model.change(gradient, step)
            step, gained = self._try(point, model, step, noise)
            if gained > 0.1 * predicted - rounding:
                self._move_to(point.weights + step)
                if rate == 1 and predicted > rounding:
                    binds = self.damping * float(step @ metric @ step) > 0.2 * predicted
                    self._damp(
                        1.5 if gained < 0.6 * predicted else 0.6 if gained > predicted and binds else 1
                    )
                return
            self._damp(4)
        self._move_to(point.weights)

    def _linearise(self, rollout: Rollout, mean_slope: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """∇R with a row an agent, E[∇R∇Rᵀ], and the mean square of a change of z and λ."""
        linear = rollout.linearise()
        centred = torch.cat([linear.jacobians[name] for name in self._networks()], 1).double()
        centred -= shards.average(centred.mean(0))
        covariance = shards.average(centred.T @ centred / len(centred))
        # By Itô's isometry, z's block of that covariance is the mean square of a change of z.
        metric, count = torch.zeros_like(covariance), linear.jacobians["response"].shape[1]
        metric[:count, :count] = covariance[:count, :count]
        if linear.policy_metric is not None:
            count = len(linear.policy_metric)
            metric[-count:, -count:] = shards.average(linear.policy_metric)
        return centred + mean_slope, covariance + mean_slope.outer(mean_slope), metric

    def _try(self, point: _Point, model: QuadraticModel, step: Tensor, noise: Noise) -> tuple[Tensor, float]:
        """The step, bent back into the penalty's curved valley, and what it gains on this population."""
        aim, predicted = point.residuals + point.jacobian @ step, -model.change(point.gradient, step)
        best = step, -math.inf
        for _attempt in range(1 + _CORRECTIONS):
            self._move_to(point.weights + step)
            rollout, _, penalty, nu = self._evaluate(noise)
            gained = point.loss - float(rollout.principal_cost.mean() + nu * penalty)
            if not math.inf > gained > best[1]:
                break
            best, miss = (step, gained), rollout.residuals() - aim
            pull = 2 * nu * shards.average(point.jacobian.T @ miss / len(miss))
            correction = model.best_step(pull, point.weights + step)
            if -model.change(pull, correction) < 0.1 * predicted:
                break
            step = step + correction
        return best

    def _damp(self, factor: float) -> None:
        self.damping = min(self.damping * factor, _MOST_DAMPING)

    def _networks(self) -> dict[str, nn.Module]:
        """z comes first, and the policy last."""
        children = self.strategy.named_children()
        return dict(sorted(children, key=lambda item: (item[0] == "policy") - (item[0] == "response")))

    def _weights(self) -> list[Tensor]:
        return [weight for network in self._networks().values() for weight in network.parameters()]

    def _hidden_mask(self) -> Tensor:
        named = (item for network in self._networks().values() for item in network.named_parameters())
        return _flat(torch.full_like(weight, name != "weight") for name, weight in named)

    def _box(self) -> Box | None:
        policy, bounds = self.strategy.policy, self.engine().policy_bounds
        if policy is None or policy.encoder is not None or bounds is None:
            return None
        return Box(*(_flat([end.expand_as(policy.weight)]) for end in bounds))

    def _move_to(self, vector: Tensor) -> None:
        weights = self._weights()
        for weight, part in zip(weights, vector.split([weight.numel() for weight in weights]), strict=True):
            weight.copy_(part.view_as(weight))

    def _refuse_oversized(self) -> None:
        count, settings = sum(weight.numel() for weight in self._weights()), self.settings
        needed = 8 * count * (8 * count + 3 * self.size.agents * self.size.populations / shards.world_size())
        if needed > available_bytes(settings.accelerator):
            raise InputError(
                f"penalty_optimizer=gauss_newton needs about {needed / 1e9:,.1f} GB of memory for "
                f"{count:,} weights. Lower width ({settings.width}), knots ({settings.knots}) or N "
                f"({settings.N}), or use penalty_optimizer=adam."
            )


def _flat(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().flatten() for tensor in tensors]).double()
