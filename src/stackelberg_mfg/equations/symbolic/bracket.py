"""Newton steps for one control, kept between a point where H falls and one where it rises."""

from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.bounds import Bounds


class Bracket:
    """For every agent at once. `settled` marks those whose step was short enough."""

    def __init__(self, alpha: Tensor, bounds: Bounds | None, tolerance: float) -> None:
        self.bounds, self.tolerance = bounds, tolerance
        self.low, self.high = torch.full_like(alpha, -torch.inf), torch.full_like(alpha, torch.inf)
        self.on_kink = self.settled = torch.zeros_like(alpha, dtype=torch.bool)
        # Each with the agents whose minimum it is.
        self.kinks: list[tuple[Tensor, Tensor]] = []

    def sides_of(self, kink: Tensor) -> tuple[Tensor, Tensor]:
        margin = self._rounding(kink)
        return kink - margin, kink + margin

    def add_kink(self, kink: Tensor, sides: tuple[Tensor, Tensor], left: Tensor, right: Tensor) -> None:
        """`left` and `right` are the slopes on its two sides."""
        lowest = (left <= 0) & (right >= 0)
        self.kinks.append((kink, lowest))
        self.on_kink = self.on_kink | lowest
        self._narrow(sides[0], left)
        self._narrow(sides[1], right)

    def within(self, alpha: Tensor) -> Tensor:
        return self._allowed(alpha.clamp(self.low, self.high))

    def next(self, alpha: Tensor, slope: Tensor, newton: Tensor) -> Tensor:
        """Newton's proposal, or else the middle."""
        self._narrow(alpha, slope)
        newton, short = self._allowed(newton), self.tolerance * (0.1 + alpha.abs())
        for kink, _ in self.kinks:
            # The curvature beside a kink may be so large that any step is short.
            short = short.fmin((alpha - kink).abs() / 100 + self._rounding(kink))
        self.settled = self.on_kink | ((newton - alpha).abs() <= short)
        middle = (self._allowed(self.low) + self._allowed(self.high)) / 2
        proposal = newton.where((self.low < newton) & (newton < self.high), middle)
        return alpha.where(self.settled, proposal)

    def with_kinks(self, alpha: Tensor, kinks: list[Any]) -> Tensor:
        """A control that rests on a kink moves with it."""
        for kink, (_, lowest) in zip(kinks, self.kinks, strict=True):
            alpha = torch.where(lowest, kink, alpha)
        return alpha

    def _narrow(self, alpha: Tensor, slope: Tensor) -> None:
        inside = (self.low <= alpha) & (alpha <= self.high)
        self.low = alpha.where(inside & (slope < 0), self.low)
        self.high = alpha.where(inside & (slope > 0), self.high)

    def _allowed(self, alpha: Tensor) -> Tensor:
        return alpha if self.bounds is None else alpha.clamp(*self.bounds)

    def _rounding(self, kink: Tensor) -> Tensor:
        return self.tolerance**2 * (1 + kink.abs())
