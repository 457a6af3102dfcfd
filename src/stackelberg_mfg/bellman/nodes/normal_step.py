"""A normal step whose covariance is part of the motion, so that every node and choice has its own.

The motion lists the centre's components, their variances and, in two dimensions, their covariance. By the
heat equation, a derivative in a variance is half the second in that centre, and one in the covariance is the
mixed one. So all that is needed are the derivatives in the centre, whose `Orders` are listed by axis.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from stackelberg_mfg.bellman.nodes.space import Array, Transition
from stackelberg_mfg.bellman.nodes.spline_means import SplineAxis, SplineMeans

Orders = tuple[int, ...]
# By dimension, for each component of the motion: a derivative in it, as a multiple of one in the centre.
_DERIVATIVES: dict[int, list[tuple[float, Orders]]] = {
    1: [(1, (1,)), (0.5, (2,))],
    2: [(1, (1, 0)), (1, (0, 1)), (0.5, (2, 0)), (0.5, (0, 2)), (1, (1, 1))],
}
_COVARIANCE = 4
# The covariance enters by Mehler's series up to this power, which is exact for the step's first nine moments.
_LAST_POWER = 4
# About as many as the cache holds.
_ENTRIES_AT_ONCE = 200_000
_ALL = slice(None)


class NormalStep(Transition):
    """Unless the covariance `varies`, the derivatives in it are not needed, and are left at zero."""

    def __init__(self, axes: Sequence[SplineAxis], motion: Tensor, varies: bool) -> None:
        m, self._shape = len(axes), motion.shape
        flat = motion.detach().reshape(-1, motion.shape[-1]).T.contiguous()
        self._reader = (
            _Line(axes[0], flat, len(motion), varies) if m == 1 else _Plane(axes, flat, len(motion))
        )
        self._derivatives, self._components = _DERIVATIVES[m], range(len(flat) if varies else m)
        correlated = m == 2 and bool(flat[_COVARIANCE].any())
        self._covariance = flat[_COVARIANCE].view(len(motion), -1).numpy() if correlated else None

    def expect_on(self, date: int, values: Array) -> Array:
        return self._read(slice(date, date + 1), values[None], [()])[0].reshape(self._shape[1:-1])

    def carry_on(self, date: int, mass: Array) -> Array:
        return self._spread(slice(date, date + 1), {(): mass.reshape(1, -1)})[0]

    def expect(self, values: Tensor) -> Tensor:
        return self._tables(values, [()])[0]

    def costate(self, values: Tensor) -> Tensor:
        slopes = torch.stack(self._tables(values, [(i,) for i in self._components]), -1)
        return torch.nn.functional.pad(slopes, (0, self._shape[-1] - slopes.shape[-1]))

    def curvature(self, values: Tensor) -> Tensor:
        pairs = list(itertools.combinations_with_replacement(self._components, 2))
        matrix = values.new_zeros(*self._shape, self._shape[-1])
        for (i, j), table in zip(pairs, self._tables(values, pairs), strict=True):
            matrix[..., i, j] = matrix[..., j, i] = table
        return matrix

    def displace(self, moved: Tensor) -> Tensor:
        moved = moved.detach().expand(self._shape)
        masses = {(i,): moved[..., i].flatten(1).numpy() for i in self._components}
        return torch.from_numpy(self._spread(_ALL, masses))[:, None]  # type: ignore[arg-type]

    def _tables(self, values: Tensor, wanted: Sequence[tuple[int, ...]]) -> list[Tensor]:
        tables = self._read(_ALL, values[:, 0].detach().numpy(), wanted)
        return [torch.from_numpy(table).view(self._shape[:-1]) for table in tables]

    def _read(self, dates: slice, values: Array, wanted: Sequence[tuple[int, ...]]) -> list[Array]:
        """For each list of the motion's components, the derivative of E V in those."""
        series = [self._series(dates, components) for components in wanted]
        read = self._reader.read(dates, values, {orders for terms in series for orders in terms})
        return [np.sum([factor * read[orders] for orders, factor in terms.items()], 0) for terms in series]

    def _spread(self, dates: slice, masses: dict[tuple[int, ...], Array]) -> Array:
        """The transpose of `_read`."""
        by_orders: dict[Orders, Array] = defaultdict(float)  # type: ignore[arg-type]
        for components, mass in masses.items():
            for orders, factor in self._series(dates, components).items():
                by_orders[orders] = by_orders[orders] + factor * mass
        return self._reader.spread(dates, by_orders)

    def _series(self, dates: slice, components: tuple[int, ...]) -> dict[Orders, Array | float]:
        factor, orders = 1.0, (0,) * len(self._derivatives[0][1])
        for own_factor, own in (self._derivatives[i] for i in components):
            factor, orders = factor * own_factor, tuple(a + b for a, b in zip(orders, own, strict=True))
        if self._covariance is None:
            return {orders: factor}
        return {
            (orders[0] + k, orders[1] + k): factor * self._covariance[dates] ** k / math.factorial(k)
            for k in range(_LAST_POWER + 1 - components.count(_COVARIANCE))
        }


class _Line:
    """Reads a spline in one dimension. Tables are shaped (dates, points) and (dates, nodes)."""

    def __init__(self, axis: SplineAxis, motion: Tensor, dates: int, varies: bool) -> None:
        self._terms, self._dates, self._points = axis.terms, range(dates), motion.shape[1] // dates
        parts = []
        for centre, variance in motion.split(_ENTRIES_AT_ONCE // len(axis.breaks), 1):
            means = SplineMeans(axis, centre, variance)
            parts.append(
                (np.diff(means.starts), means.columns, *map(means.weights, range(5 if varies else 3)))
            )
        self._counts, self._columns, *self._weights = map(np.concatenate, zip(*parts, strict=True))
        self._starts = np.r_[0, self._counts.cumsum()]
        self._columns += np.repeat(
            np.arange(dates) * axis.terms.shape[0], np.diff(self._starts[:: self._points])
        )

    def read(self, dates: slice, values: Array, wanted: Iterable[Orders]) -> dict[Orders, Array]:
        points, entries, columns = self._part(dates)
        terms, starts = (self._terms @ values.T).T.ravel()[columns], self._starts[points] - entries.start
        return {
            orders: np.add.reduceat(terms * self._weights[orders[0]][entries], starts).reshape(
                len(values), -1
            )
            for orders in wanted
        }

    def spread(self, dates: slice, masses: dict[Orders, Array]) -> Array:
        points, entries, columns = self._part(dates)
        shares = sum(
            mass.ravel().repeat(self._counts[points]) * self._weights[orders[0]][entries]
            for orders, mass in masses.items()
        )
        count = len(self._dates[dates])
        terms = np.bincount(columns, shares, count * self._terms.shape[0]).reshape(count, -1)
        return np.ascontiguousarray((self._terms.T @ terms.T).T)

    def _part(self, dates: slice) -> tuple[slice, slice, Array]:
        own = self._dates[dates]
        points = slice(own.start * self._points, own.stop * self._points)
        entries = slice(self._starts[points.start], self._starts[points.stop])
        columns = self._columns[entries]
        return points, entries, columns - own.start * self._terms.shape[0] if own.start else columns


class _Plane:
    """Likewise in two. A point's weights are the product of a row along each axis."""

    def __init__(self, axes: Sequence[SplineAxis], motion: Tensor, dates: int) -> None:
        means = [SplineMeans(axis, motion[i], motion[2 + i]) for i, axis in enumerate(axes)]
        self._shape = [axis.terms.shape[1] for axis in axes]

        def rows(axis: int, order: int) -> Array:
            own, terms = means[axis], axes[axis].terms
            shape = len(own.starts) - 1, terms.shape[0]
            matrix = sparse.csr_array((own.weights(order), own.columns, own.starts), shape) @ terms
            dense: Array = matrix.toarray() if sparse.issparse(matrix) else matrix
            return dense.reshape(dates, -1, terms.shape[1])

        self._rows = cache(rows)

    def read(self, dates: slice, values: Array, wanted: Iterable[Orders]) -> dict[Orders, Array]:
        read: dict[Orders, Array] = {}
        for first, group in itertools.groupby(sorted(wanted), lambda orders: orders[0]):
            lines = self._rows(0, first)[dates] @ values.reshape(-1, *self._shape)
            read |= {own: np.einsum("dpn,dpn->dp", lines, self._rows(1, own[1])[dates]) for own in group}
        return read

    def spread(self, dates: slice, masses: dict[Orders, Array]) -> Array:
        law: Array = np.zeros(())
        for first, group in itertools.groupby(sorted(masses), lambda orders: orders[0]):
            lines = sum(masses[own][..., None] * self._rows(1, own[1])[dates] for own in group)
            law = law + self._rows(0, first)[dates].transpose(0, 2, 1) @ lines
        return law.reshape(len(law), -1)
