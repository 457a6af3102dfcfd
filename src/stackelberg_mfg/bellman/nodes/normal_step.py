"""A normal step whose covariance is part of the motion, so that every node and choice has its own.

The motion lists the centre's components, their variances and, in two dimensions, their covariance. By the
heat equation, a derivative in a variance is half the second in that centre, and one in the covariance is the
mixed one. So all that is needed are the derivatives in the centre, whose `Orders` are listed by axis.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from stackelberg_mfg.bellman.nodes.space import FEW_NODES, Array, Transition, components
from stackelberg_mfg.bellman.nodes.spline_means import SplineAxis
from stackelberg_mfg.bellman.nodes.spline_readers import Line, Orders, Plane

# By dimension, for each component of the motion: a derivative in it, as a multiple of one in the centre.
_DERIVATIVES: dict[int, list[tuple[float, Orders]]] = {
    1: [(1, (1,)), (0.5, (2,))],
    2: [(1, (1, 0)), (1, (0, 1)), (0.5, (2, 0)), (0.5, (0, 2)), (1, (1, 1))],
}
_COVARIANCE = 4
# The covariance enters by Mehler's series up to this power, which is exact for the step's first nine moments.
_LAST_POWER = 4
_ALL = slice(None)


class NormalStep(Transition):
    """Unless the covariance `varies`, the derivatives in it are not needed, and are left at zero."""

    def __init__(self, axes: Sequence[SplineAxis], motion: Tensor, varies: bool) -> None:
        m, self._shape = len(axes), motion.shape
        flat = motion.detach().movedim(-1, 0).flatten(1).contiguous().numpy()
        self._reader = Line(axes[0], flat, len(motion), varies) if m == 1 else Plane(axes, flat, len(motion))
        self._derivatives, self._components = _DERIVATIVES[m], range(len(flat) if varies else m)
        correlated = m == 2 and bool(flat[_COVARIANCE].any())
        self._covariance = flat[_COVARIANCE].reshape(len(motion), -1) if correlated else None

    @cached_property
    def matrices(self) -> Array | None:
        _, choices, nodes, _ = self._shape
        few = choices == 1 and nodes <= FEW_NODES
        return self._reader.matrices()[:, None] if few and isinstance(self._reader, Line) else None

    def expect_on(self, date: int, values: Array) -> Array:
        if isinstance(self._reader, Line):
            return self._reader.read_on(date, values).reshape(self._shape[1:-1])
        series = self._series(dates := slice(date, date + 1), ())
        return _summed(series, self._reader.read(values[None], series, dates)).reshape(self._shape[1:-1])

    def carry_on(self, date: int, mass: Array) -> Array:
        if isinstance(self._reader, Line):
            return self._reader.spread_on(date, mass.ravel())
        dates = slice(date, date + 1)
        law: Array = self._reader.spread(self._by_orders(dates, {(): mass.reshape(1, -1)}), dates)[0]
        return law

    def expect(self, values: Tensor) -> Tensor:
        return self._read(values, [()])[0]

    def costate(self, values: Tensor) -> Tensor:
        slopes = self._read(values, [(i,) for i in self._components])
        return components(slopes + [torch.zeros_like(slopes[0])] * (self._shape[-1] - len(slopes)))

    def curvature(self, values: Tensor) -> Tensor:
        pairs = list(itertools.combinations_with_replacement(self._components, 2))
        matrix = values.new_zeros(self._shape[-1], self._shape[-1], *self._shape[:-1])
        for (i, j), table in zip(pairs, self._read(values, pairs), strict=True):
            matrix[i, j] = matrix[j, i] = table
        return matrix.movedim((0, 1), (-2, -1))

    def displace(self, moved: Tensor) -> Tensor:
        moved = moved.detach().expand(self._shape)
        masses = {(i,): moved[..., i].flatten(1).numpy() for i in self._components}
        return torch.from_numpy(self._reader.spread(self._by_orders(_ALL, masses)))[:, None]  # type: ignore[arg-type]

    def _read(self, values: Tensor, wanted: Sequence[tuple[int, ...]]) -> list[Tensor]:
        """For each list of the motion's components, the derivative of E V in those."""
        series = [self._series(_ALL, along) for along in wanted]
        read = self._reader.read(
            values.detach().numpy()[:, 0], {orders for terms in series for orders in terms}
        )
        return [torch.from_numpy(_summed(terms, read).reshape(self._shape[:-1])) for terms in series]

    def _by_orders(self, dates: slice, masses: dict[tuple[int, ...], Array]) -> dict[Orders, Array]:
        """The transpose of summing each list's series."""
        by_orders: dict[Orders, Array] = defaultdict(float)  # type: ignore[arg-type]
        for along, mass in masses.items():
            for orders, factor in self._series(dates, along).items():
                by_orders[orders] = by_orders[orders] + factor * mass
        return by_orders

    def _series(self, dates: slice, along: tuple[int, ...]) -> dict[Orders, Array | float]:
        factor, orders = 1.0, (0,) * len(self._derivatives[0][1])
        for own_factor, own in (self._derivatives[i] for i in along):
            factor, orders = factor * own_factor, tuple(a + b for a, b in zip(orders, own, strict=True))
        if self._covariance is None:
            return {orders: factor}
        return {
            (orders[0] + k, orders[1] + k): factor * self._covariance[dates] ** k / math.factorial(k)
            for k in range(_LAST_POWER + 1 - along.count(_COVARIANCE))
        }


def _summed(series: dict[Orders, Array | float], read: dict[Orders, Array]) -> Array:
    first, *others = (factor * read[orders] for orders, factor in series.items())
    return sum(others, first)
