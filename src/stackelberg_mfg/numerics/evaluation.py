"""The vectors of a Lagrangian L(leader, follower, multiplier), and what is known of it at one point."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.numerics.metric import Metric

# A multiplier below this is taken for zero, which it is when the follower cannot affect the leader's cost.
NEGLIGIBLE = 1e-9


class Layout(NamedTuple):
    """A point is the leader's entries, then the follower's, then as many again for the multiplier."""

    leaders: int
    low: Tensor
    high: Tensor
    # A simple direction for the leader's entries, such as one that raises her policy by one at all times.
    unit_shift: Tensor | float = 1.0

    def shifted(self, point: Tensor, amount: float) -> Tensor:
        return (self.leader(point) + amount * self.unit_shift).clamp(self.low, self.high)

    def leader(self, vector: Tensor) -> Tensor:
        return vector[: self.leaders]

    def inner(self, vector: Tensor) -> Tensor:
        return vector[self.leaders :]

    def follower(self, vector: Tensor) -> Tensor:
        return self.inner(vector).chunk(2)[0]

    def cost_shift(self, point: Tensor, gradient: Tensor) -> float:
        """To first order, how the leader's cost would change if the follower's equation were solved."""
        first = (len(point) + self.leaders) // 2
        return float(point[first:] @ gradient[first:])


@dataclass(frozen=True)
class Evaluation:
    """L and its gradient at a point, with the metrics there."""

    point: Tensor
    value: float
    gradient: Tensor
    leader_metric: Metric
    follower_metric: Metric
    # The gradient of a quadratic form in the leader's entries, which `Ridge` scales to her cost.
    ridge: Tensor | None = None
    # How far `value` may stray from the function that `gradient` belongs to.
    value_error: float = 0.0

    @property
    def finite(self) -> bool:
        grams = self.leader_metric.grams + self.follower_metric.grams
        return all(bool(part.isfinite().all()) for part in [torch.tensor(self.value), self.gradient, *grams])
