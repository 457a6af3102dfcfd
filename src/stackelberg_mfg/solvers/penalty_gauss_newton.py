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
from stackelberg_mfg.solvers.base import Outcome, Problem
from stackelberg_mfg.solvers.penalty import PenaltySolver
from stackelberg_mfg.solvers.schedules import RAMP_SHARE

# A ridge beside E[∇R∇Rᵀ]. Its second part grows with E[R²] and the weights an agent, so that a step does
# not fit the one population that it sees.
_LEAST_RIDGE, _RIDGE_PER_RESIDUAL = 1e-5, 0.3
# The share of the damping that falls on the weights themselves, beside that on λ and z.
_WEIGHT_DAMPING = 1e-3
# R is far from linear in hidden weights, so they are held this much harder, and their step is capped.
_HIDDEN_STIFFNESS, _LONGEST_HIDDEN_STEP = 100.0, 0.3
_FIRST_DAMPING, _MOST_DAMPING = 10.0, 1e8
_TRIALS, _CORRECTIONS = 5, 4


class _Point(NamedTuple):
    """Where a step starts, in double precision."""

    weights: Tensor
    gradient: Tensor
    residuals: Tensor
    jacobian: Tensor
    loss: float
    noise: Noise


class GaussNewtonSolver(PenaltySolver):
    # Among independent agents the others' noise leaves a floor of order 1/N under E[R²], which ν magnifies.
    balanced_noise = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        # Stands for the curvature of J, of which Gauss–Newton knows nothing.
        self.damping = _FIRST_DAMPING
        self.last_step: Tensor | None = None
        self.reversals = 0
        self._sample: tuple[Noise, Tensor, Tensor] | None = None

    def outcome(self) -> Outcome:
        """At the loss's minimum, J is below the true optimum by about twice the penalty."""
        return (
            super().outcome()._replace(cost_stderr=2 * self.history[-1]["penalty"] if self.history else 0.0)
        )

    def scratch(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("damping", "last_step", "reversals")}

    def load_scratch(self, scratch: dict[str, Any]) -> bool:
        self.damping, self.last_step, self.reversals = (scratch[name] for name in self.scratch())
        return True

    def _simulate(self) -> tuple[Rollout, Tensor, Tensor, float]:
        if not self.history:
            self._refuse_oversized()
        noise = self._draw()
        rollout, residual, penalty, nu = self._evaluate(noise)
        if torch.is_grad_enabled():
            # The Jacobian leaves out the population's move, so the parts of R that it changes most are
            # differentiated exactly, while the graph is still there.
            modes, slopes = rollout.population_modes(), []
            for part in shards.average(rollout.residuals() @ modes / len(modes)):
                slope = torch.autograd.grad(part, self._weights(), retain_graph=True, materialize_grads=True)
                slopes.append(_flat(slope))
            self._sample = noise, modes.double(), shards.average(torch.stack(slopes))
        return rollout, residual, penalty, nu

    @torch.no_grad()
    def _update(self, rollout: Rollout, row: dict[str, float]) -> None:
        self._require_finite(rollout, row, "Try a smaller nu or dt, or the default solver.")
        assert self._sample is not None
        (noise, modes, slopes), self._sample = self._sample, None
        jacobian, gram, metric = self._linearise(rollout, modes, slopes)
        weights, (hidden, passive) = self._weights(), self._masks()
        gradient = _flat(torch.zeros_like(w) if w.grad is None else w.grad for w in weights)
        point = _Point(_flat(weights), gradient, rollout.residuals().double(), jacobian, row["loss"], noise)

        stiffness = torch.diag(1 + _HIDDEN_STIFFNESS * hidden.double())
        crowding = len(gram) / (self.size.agents * self.size.populations)
        ridge = _LEAST_RIDGE + _RIDGE_PER_RESIDUAL * crowding * row["terminal_residual"]
        hessian, metric = 2 * row["nu"] * (gram + ridge * stiffness), metric + _WEIGHT_DAMPING * stiffness
        passive_model, rate = QuadraticModel(hessian[passive][:, passive], None), self._rate(gradient)
        rounding = 10 * torch.finfo(weights[0].dtype).eps * abs(row["loss"])
        for _ in range(_TRIALS):
            model = QuadraticModel(hessian + self.damping * metric, self._box())
            step = model.best_step(gradient, point.weights)
            step *= min(rate, _LONGEST_HIDDEN_STEP / max(float(step[hidden].norm()), 1e-30))
            predicted = -model.change(gradient, step)
            step, gained = self._try(point, step, model, passive_model, passive)
            if gained > 0.1 * predicted - rounding:
                if rate == 1 and predicted > rounding:
                    binds = self.damping * float(step @ metric @ step) > 0.2 * predicted
                    self._adapt_damping(gained / predicted, binds)
                break
            self.damping = min(4 * self.damping, _MOST_DAMPING)
        else:
            step = torch.zeros_like(gradient)
        self._move_to(point.weights + step)
        self.last_step = step

    def _rate(self, gradient: Tensor) -> float:
        """Kesten's rule. Late steps shrink once they undo each other, and so average the sampling errors."""
        if self.last_step is not None and self.step > RAMP_SHARE * (self.planned_steps or 0):
            self.reversals += float(gradient @ self.last_step.to(gradient)) > 0
        return 1 / (1 + self.reversals / 2)

    def _adapt_damping(self, gain_over_predicted: float, binds: bool) -> None:
        if gain_over_predicted < 0.6:
            self.damping = min(1.5 * self.damping, _MOST_DAMPING)
        elif gain_over_predicted > 1 and binds:
            self.damping *= 0.6 if gain_over_predicted < 1.4 else 1 / 3

    def _linearise(self, rollout: Rollout, modes: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """∇R with a row an agent, E[∇R∇Rᵀ], and the mean square of a change of z and λ."""
        linear, agents = rollout.linearise(), len(modes)
        jacobian = torch.cat([linear.jacobians[name] for name in self._networks()], 1).double()
        missing = slopes - shards.average(modes.T @ jacobian / agents)
        jacobian += modes @ torch.linalg.pinv(shards.average(modes.T @ modes / agents), 1e-8) @ missing
        gram = shards.average(jacobian.T @ jacobian / agents)
        # By Itô's isometry, the uncorrected block of z is the mean square of a change of z.
        metric, z = torch.zeros_like(gram), linear.jacobians["response"].double()
        metric[: z.shape[1], : z.shape[1]] = shards.average(z.T @ z / agents)
        if linear.policy_metric is not None:
            count = len(linear.policy_metric)
            metric[-count:, -count:] = shards.average(linear.policy_metric)
        return jacobian, gram, metric

    def _try(
        self,
        point: _Point,
        step: Tensor,
        model: QuadraticModel,
        passive_model: QuadraticModel,
        passive: Tensor,
    ) -> tuple[Tensor, float]:
        """The step, bent back into the penalty's curved valley, and what it gains on this population."""
        aim, predicted = point.residuals + point.jacobian @ step, -model.change(point.gradient, step)
        best = step, -math.inf
        for _attempt in range(1 + _CORRECTIONS):
            self._move_to(point.weights + step)
            rollout, _, penalty, nu = self._evaluate(point.noise)
            gained = point.loss - float(rollout.principal_cost.mean() + nu * penalty)
            if not math.isfinite(gained):
                break
            best, miss = (step, gained) if gained > best[1] else best, rollout.residuals() - aim
            pull = 2 * nu * shards.average(point.jacobian.T @ miss / len(miss))
            correction = model.best_step(pull, point.weights + step)
            if (worth := -model.change(pull, correction)) < 0.1 * predicted:
                break
            # A correction that moves no path brings no new error of its own.
            on_same_paths = passive_model.best_step(pull[passive], step[passive])
            if -passive_model.change(pull[passive], on_same_paths) > worth / 2:
                correction = torch.zeros_like(step).masked_scatter(passive, on_same_paths)
            step = step + correction
        return best

    def _networks(self) -> dict[str, nn.Module]:
        """z comes first, and the policy last."""
        children = self.strategy.named_children()
        return dict(sorted(children, key=lambda item: (item[0] == "policy") - (item[0] == "response")))

    def _weights(self) -> list[Tensor]:
        return [weight for network in self._networks().values() for weight in network.parameters()]

    def _masks(self) -> tuple[Tensor, Tensor]:
        """The hidden weights, and the passive ones: those last layers that do not move the agents."""
        named = [
            (network not in ("response", "policy"), name != "weight", weight)
            for network, module in self._networks().items()
            for name, weight in module.named_parameters()
        ]
        hidden = _flat(torch.full_like(weight, inside) for _, inside, weight in named).bool()
        return hidden, _flat(torch.full_like(weight, still) for still, _, weight in named).bool() & ~hidden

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
