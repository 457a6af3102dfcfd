"""How a network's last layer varies in time: matrices with a row a date and a column a weight."""

import torch
from torch import Tensor

_DEGREE = 3
# The fewest that determine its weight.
DATES_PER_SPLINE = 1.5


def splines(dates: int, count: int) -> Tensor:
    """Cubic B-splines, or one weight a date where there are too few dates for them.

    Knots crowd toward both ends, where a terminal cost or a point start makes solutions steep.
    """
    if dates < DATES_PER_SPLINE * count:
        return per_step(dates)
    even = torch.linspace(0, 1, count - _DEGREE + 1, dtype=torch.float64)
    inner = (even + (1 - torch.cos(torch.pi * even)) / 2) / 2
    knots = torch.cat([inner.new_zeros(_DEGREE), inner, inner.new_ones(_DEGREE)])
    t = torch.linspace(0, 1 - 1e-12, dates, dtype=torch.float64)[:, None]
    basis = ((knots[:-1] <= t) & (t < knots[1:])).double()
    for degree in range(1, _DEGREE + 1):  # Cox–de Boor
        rise = (t - knots[:-degree]) / (knots[degree:] - knots[:-degree]).clamp_min(1e-30)
        basis = rise[:, :-1] * basis[:, :-1] + (1 - rise[:, 1:]) * basis[:, 1:]
    return basis


def per_step(dates: int) -> Tensor:
    return torch.eye(dates, dtype=torch.float64)


def constant(dates: int) -> Tensor:
    return torch.ones(dates, 1, dtype=torch.float64)


def with_own_end(basis: Tensor) -> Tensor:
    """One more date, with a weight of its own."""
    joined: Tensor = torch.block_diag(basis, basis.new_ones(1, 1))
    return joined
