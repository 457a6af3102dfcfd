"""The sample-average correction: what fresh samples say that the fixed one does not, at a search's end."""

import math
from dataclasses import dataclass, field, replace
from statistics import stdev

import torch
from torch import Tensor

from stackelberg_mfg.numerics.evaluation import Evaluation, Layout
from stackelberg_mfg.numerics.metric import Metric


@dataclass
class SampleCorrection:
    """Means over all fresh samples so far: of their gradient and follower's Gram less the fixed sample's.

    The Gram matters where the fixed sample has few agents. Its own would be too small there, and the
    correction of the gradient would overshoot. But the leader's gradient keeps the fixed sample's curvature,
    so leaving the Gram as it is makes their errors cancel, which is better where the samples are stratified.
    """

    point: Tensor | None = None
    value: float = 0.0
    # The fixed sample's gradient and then its Grams, at `point`; and the fresh samples' excess over each.
    fixed: list[Tensor] = field(default_factory=list)
    excess: list[Tensor] = field(default_factory=list)
    samples: int = 0
    # What each fresh sample's equilibrium would add to the leader's cost.
    cost_shifts: list[float] = field(default_factory=list)
    # The sums of the samples' squared distances from their mean, as steps of the leader and of the follower.
    scatter: Tensor = field(default_factory=lambda: torch.zeros(2, dtype=torch.float64))

    @property
    def spreads(self) -> list[float]:
        """How far one sample is off, for the leader (at a curvature of one) and for the follower."""
        return (self.scatter / max(self.samples - 1, 1)).sqrt().tolist()

    @property
    def cost_stderr(self) -> float:
        """The error that finitely many samples leave in the leader's cost, through the follower."""
        if (count := len(self.cost_shifts)) < 2:
            return 0.0
        # Few samples may agree by chance, so this is the deviation of Student's law.
        return stdev(self.cost_shifts) * math.sqrt((count - 1) / max(count - 3, 1) / self.samples)

    def second_order_shift(self, point: Tensor, layout: Layout, lengths: list[int]) -> float:
        """What the fixed sample's own curvature may have added to that cost since the samples were taken."""
        if self.point is None or len(self.excess) < 2:
            return 0.0
        multiplier, move = layout.inner(point).chunk(2)[1], layout.follower(point - self.point)
        return float(multiplier @ Metric(self.excess[1:], lengths).apply(move))

    def move_to(self, evaluation: Evaluation) -> None:
        """Later samples are taken at this evaluation's point, and compared with it."""
        self.point, self.value, self.fixed = evaluation.point, evaluation.value, _parts(evaluation)

    def add(self, fresh: Evaluation, layout: Layout) -> None:
        excess = [new - old for new, old in zip(_parts(fresh), self.fixed, strict=True)]
        if self.samples:
            off = excess[0] - self.excess[0]
            steps = [fresh.leader_metric.dual_norm(layout.leader(off)), 0.0]
            if len(off) > layout.leaders:
                steps[1] = fresh.follower_metric.dual_norm(layout.inner(off).chunk(2)[1])
            self.scatter = self.scatter + off.new_tensor(steps) ** 2 * self.samples / (self.samples + 1)
        self.samples += 1
        self.cost_shifts = [*self.cost_shifts, layout.cost_shift(fresh.point, excess[0])]
        self.excess = [
            old.lerp(new, 1 / self.samples) for old, new in zip(self.excess or excess, excess, strict=True)
        ]

    def fixed_evaluation(self, like: Evaluation) -> Evaluation:
        """The fixed sample's evaluation at `point`, without simulating it again."""
        return replace(like, value=self.value, gradient=self.fixed[0])

    def apply(self, evaluation: Evaluation, layout: Layout, with_grams: bool = True) -> Evaluation:
        if self.point is None or not self.samples:
            return evaluation
        move, (excess, *grams) = evaluation.point - self.point, self.excess
        value, gradient = evaluation.value + float(excess @ move), evaluation.gradient + excess
        if not (grams and with_grams):
            return replace(evaluation, value=value, gradient=gradient)
        lengths = evaluation.follower_metric.lengths
        follower, multiplier = layout.inner(move).chunk(2)
        by_follower, by_multiplier = Metric(grams, lengths).apply(torch.stack([multiplier, follower]))
        gradient[layout.leaders :] += torch.cat([by_follower, by_multiplier])
        metric = Metric([own + more for own, more in zip(self.fixed[1:], grams, strict=True)], lengths)
        if not metric.definite:
            metric = evaluation.follower_metric
        return replace(
            evaluation, value=value + float(by_follower @ follower), gradient=gradient, follower_metric=metric
        )


def _parts(evaluation: Evaluation) -> list[Tensor]:
    return [evaluation.gradient, *evaluation.follower_metric.grams]
