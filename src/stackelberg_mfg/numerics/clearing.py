"""Prices at which excess demand vanishes, for many markets at once: Newton steps with a line search."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_MOST_STEPS, _MOST_TRIALS = 30, 24
# Demand whose slope is below this share of the usual one is flat: every agent is at a bound.
_FLAT = 1e-6


class Demand(NamedTuple):
    """At `price` (..., goods). `slopes` (..., goods, goods) is the Jacobian of `excess`, and an excess within
    `tolerance` is none."""

    price: Tensor
    excess: Tensor
    slopes: Tensor
    tolerance: Tensor

    @property
    def cleared(self) -> Tensor:
        return (self.excess.abs() <= self.tolerance).all(-1, keepdim=True)


def clearing_price(
    demand: Callable[[Tensor], Demand], start: Tensor, usual_slopes: Tensor, unit: Tensor
) -> Tensor:
    """With the gradient of the implicit function. Where none is found, it is `start`."""
    here = demand(start)
    lost = ~here.excess.isfinite().all(-1, keepdim=True)
    for _ in range(_MOST_STEPS):
        if (idle := here.cleared | lost).all():
            break
        here, failed = _along_line(demand, here, _inverse(here.slopes, usual_slopes), unit, idle)
        lost = lost | failed
    # The last step carries the gradient, and takes what is left of the excess down to rounding.
    found = here.cleared
    step = _times(_inverse(here.slopes, usual_slopes), here.excess.where(found, 0))
    return torch.where(found, here.price - step, start)


def _along_line(
    demand: Callable[[Tensor], Demand], here: Demand, inverse: Tensor, unit: Tensor, idle: Tensor
) -> tuple[Demand, Tensor]:
    """Lengthen or shorten Newton's step until at most half of it is left to go. Says where that failed.

    What is left keeps its sign, so the search brackets a root, however flat demand is on the way.
    """
    step = -_times(inverse, here.excess.detach()).where(~idle, 0)
    along = step / unit**2 / (step / unit).square().sum(-1, keepdim=True)
    length = torch.ones_like(step[..., :1])
    short, long = 0 * length, torch.inf * length
    for _ in range(_MOST_TRIALS):
        there = demand(here.price + length * step)
        left = -(along * _times(inverse, there.excess.detach())).sum(-1, keepdim=True)
        if (done := idle | there.cleared | (left.abs() <= 0.5)).all():
            break
        short, long = length.where(left > 0, short), long.where(left > 0, length)
        between = torch.where(short > 0, (short + long) / 2, long / 4)
        length = length.where(done, between.where(long.isfinite(), 4 * length))
    return there, ~done


def _inverse(slopes: Tensor, usual: Tensor) -> Tensor:
    slopes = slopes.nan_to_num(0, 0, 0)
    flat = slopes.diagonal(0, -2, -1).abs() < _FLAT * usual.abs()
    slopes = slopes + torch.diag_embed(usual * flat)
    if len(usual) == 1:
        return 1 / slopes
    inverse: Tensor = torch.linalg.inv_ex(slopes).inverse
    return inverse.where(inverse.isfinite().all(-1, True).all(-2, True), torch.diag(1 / usual))


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[..., None, :]).sum(-1)
