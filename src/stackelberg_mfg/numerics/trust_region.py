"""A trust region for the leader, judged by slopes: her cost's value is too inexact to do more than veto."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.numerics.evaluation import Layout
from stackelberg_mfg.numerics.lbfgs import LBFGS
from stackelberg_mfg.numerics.metric import Metric

_MOST_FAILURES = 12


@dataclass
class Iterate:
    """An accepted point. It keeps the leader's metric there, as a trial may throw the agents anywhere."""

    point: Tensor = field(default_factory=lambda: torch.zeros(0))
    value: float = 0.0
    gradient: Tensor = field(default_factory=lambda: torch.zeros(0))
    grams: list[Tensor] = field(default_factory=list)
    lengths: list[int] = field(default_factory=list)
    # The relative error that was left in the inner fixed point.
    inner_error: float = 0.0

    @property
    def exists(self) -> bool:
        return len(self.point) > 0

    @property
    def metric(self) -> Metric:
        return Metric(self.grams, self.lengths)


class Trial(NamedTuple):
    """The cost along a step, at its start and its end. Slopes are per whole step."""

    length: float
    values: tuple[float, float]
    slopes: tuple[float, float]
    value_error: float = 0.0

    @property
    def rise(self) -> float:
        return self.values[1] - self.values[0]

    @property
    def curvature(self) -> float:
        return (self.slopes[1] - self.slopes[0]) / self.length**2


@dataclass
class TrustRegion:
    radius: float = 0.1
    center: Iterate = field(default_factory=Iterate)
    step_length: float = 0.0
    # Trials at which the inner fixed point was not found.
    failures: int = 0

    @property
    def exhausted(self) -> bool:
        return self.failures > _MOST_FAILURES

    def propose(self, curvature: LBFGS, layout: Layout) -> tuple[Tensor, Tensor] | None:
        """The leader's next entries, and how far each of her functions seems to have left to go.

        None if the center is stationary.
        """
        metric = self.center.metric
        x, gradient = layout.leader(self.center.point), layout.leader(self.center.gradient)
        step, gradient_step = curvature.direction(x, gradient, metric, (layout.low, layout.high))
        length = metric.norm(step)
        if length == 0:
            return None
        if gradient_step is None or length > self.radius:
            step = step * (self.radius / length)
        remaining = metric.norms(step)
        if gradient_step is not None:
            remaining = remaining.maximum(metric.norms(gradient_step).clamp_max(self.radius))

        # Clipping to the box can turn a step uphill; a shorter one is clipped less.
        for _ in range(20):
            target = (x + step).clamp(layout.low, layout.high)
            if (target - x) @ gradient < 0:
                break
            step = step / 2
        self.step_length = metric.norm(target - x)
        return target, remaining

    def judge(self, trial: Trial) -> bool:
        """Resize the region, and say whether the trial is accepted."""
        before, after = trial.slopes
        rounding = 1e-5 * (abs(trial.values[0]) + abs(trial.values[1])) + trial.value_error
        if after > -before or trial.rise > abs(before) / 2 + rounding:
            # Where the slope changed sign, the secant tells how far along the minimum lies.
            share = min(max(before / (before - after), 0.1), 0.5) if after > 0 > before else 0.3
            self.radius = trial.length * share
            return False
        growth = 4 if after < before / 2 and not self.failures else 2
        self.radius = max(self.radius, growth * trial.length)
        return True

    def fail(self) -> None:
        """The last step led where the cost cannot be measured."""
        self.radius = self.step_length / 4
        self.failures += 1
