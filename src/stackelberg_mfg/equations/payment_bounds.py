"""A learned payment within bounds, and the lump sum at which it leaves agents a given rent."""

import math
from typing import Any

import torch
from scipy.optimize import brentq
from torch import Tensor
from torch.nn.functional import softplus

from stackelberg_mfg.equations.declarations import declared
from stackelberg_mfg.equations.payment import Lacking, Payment
from stackelberg_mfg.equations.protocol import Equations

# In roundings: how near to a bound the mean payment may come, and how far beyond one an output still counts.
_MARGIN, _REACH = 3e-3, 15.0


def payment_range(game: Any) -> tuple[float, float] | None:
    """(low, high) with infinities for open ends, if the game declares `payment_bounds`."""
    if not (bounds := declared(game, "payment_bounds")):
        return None
    low, high = bounds.low, bounds.high
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


class BoundedPayment(Payment):
    """`scale` is an amount of money that matters. Corners are rounded over a share of it, as the principal's
    gradient reads the payment's second derivative."""

    bounded = True

    def __init__(self, game: Equations, low: float, high: float, scale: float) -> None:
        super().__init__(game)
        self.low, self.high, self.scale = low, high, min(scale, high - low)
        self.rounding = self.scale / 10

    def money_and_utility(self, output: Tensor) -> tuple[Tensor, Tensor]:
        width = self.rounding
        if self.high < math.inf:
            output = self.high - width * softplus(((self.high - output) / width).clamp_min(-_REACH))
        if self.low > -math.inf:
            output = self.low + width * softplus(((output - self.low) / width).clamp_min(-_REACH))
        money = output.clamp_max(self.high)
        return money, self.game.utility(money)

    def first_rent(self, like: Tensor) -> Tensor:
        """Enough to lift a payment off its lower bound, where no change of it would have any effect."""
        if self.low == -math.inf:
            return like.new_zeros(())
        return self._worth(self.low + 3 * self.rounding, like) - self._worth(self.low + self.rounding, like)

    def due(self, owed: Tensor, rent: Tensor | float) -> Tensor:
        """A lump sum now changes incentives, so she may leave a `rent` above the least that she can pay."""
        margin = _MARGIN * self.rounding
        least, most = self._worth(self.low + margin, owed), self._worth(self.high - margin, owed)
        return (owed.maximum(least) + rent).minimum(most)

    def shift(self, output: Tensor, lacking: Lacking) -> Tensor:
        @torch.no_grad()
        def gap(shift: float) -> float:
            return float(self._gap(output + shift, lacking))

        first = gap(0.0)
        ends = (math.copysign(self.scale * 2.0**power, first) for power in range(30))
        if (end := next((end for end in ends if gap(end) * first <= 0), None)) is None:
            return output.new_zeros(())
        root = output.new_tensor(brentq(gap, 0.0, end, xtol=1e-5 * self.rounding, disp=False))
        slope = self._gap_and_slope(output, root, lacking)[1]
        left = self._gap(output + root, lacking)
        return root + (left - left.detach()) / slope.clamp_min(1e-12)

    def _worth(self, money: float, like: Tensor) -> Tensor:
        amount = like.new_tensor([money])
        return (self.game.utility(amount) if math.isfinite(money) else amount)[0]
