"""Natural-gradient steps on fresh samples, and their average (Polyak and Ruppert).

Where a few paths carry much of the cost, one sample's curvature is too far off for a defect correction.
"""

from dataclasses import dataclass, field
from statistics import fmean, median

import torch
from torch import Tensor

from stackelberg_mfg.numerics.evaluation import Evaluation, Layout
from stackelberg_mfg.numerics.search import NonFiniteError

# A step goes this share of the way that the leader's typical curvature suggests.
_RATE = 0.25
_LEAST_RATE = 1e-3
_LONGEST = 1.5
_FEWEST_STEPS, _MOST_STEPS = 24, 400


@dataclass
class Averaging:
    """For a leader without a follower. Later iterates count for more, in proportion to their number."""

    mean: Tensor | None = None
    last_step: Tensor | None = None
    rate: float = _RATE
    # Of each sample's whole step.
    lengths: list[float] = field(default_factory=list)

    def advance(self, fresh: Evaluation, layout: Layout, curvature: float) -> Tensor:
        """The next point to read."""
        mean = self.mean = fresh.point if self.mean is None else self.mean
        if not fresh.finite:
            self.rate /= 2
            if self.rate < _LEAST_RATE:
                raise NonFiniteError
            return mean
        metric, x, gradient = fresh.leader_metric, fresh.point, fresh.gradient
        free = ~(((x <= layout.low) & (gradient > 0)) | ((x >= layout.high) & (gradient < 0)))
        step = -metric.solve(gradient, free) / curvature
        self.lengths = [*self.lengths, length := metric.norm(step)]
        # Noise alone leaves successive steps nearly orthogonal, so one that turns back has overshot.
        if (
            self.last_step is not None
            and step @ metric.apply(self.last_step) < -0.7 * length * self.lengths[-2]
        ):
            self.rate /= 2
        self.last_step = step
        share = self.rate * min(1.0, _LONGEST * median(self.lengths) / (length + 1e-300))
        point = (x + share * step).clamp(layout.low, layout.high)
        self.mean = torch.lerp(mean, point, 2 / (len(self.lengths) + 1))
        return point

    def settled(self, allowed_error: float) -> bool:
        steps = len(self.lengths)
        if steps < _FEWEST_STEPS * _RATE / self.rate:
            return steps >= _MOST_STEPS
        return steps >= _MOST_STEPS or fmean(self.lengths[steps // 2 :]) <= allowed_error * steps**0.5
