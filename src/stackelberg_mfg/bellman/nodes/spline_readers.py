"""A spline's means under many normal laws, and their derivatives in the centre, on a line or in a plane.

`read` takes values (dates, nodes) to tables (dates, points), and `spread` is its transpose. The laws come
as a motion (components, points of all dates), and `Orders` lists the derivatives by axis.
"""

import itertools
from collections.abc import Iterable, Sequence
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stackelberg_mfg.bellman.nodes.space import Array
from stackelberg_mfg.bellman.nodes.spline_means import SplineAxis, SplineMeans

Orders = tuple[int, ...]
# About as many as the cache holds.
_ENTRIES_AT_ONCE = 400_000


class Line:
    _counts: NDArray[np.int64]
    _columns: NDArray[np.int64]
    _weights: list[Array]

    def __init__(self, axis: SplineAxis, motion: Array, dates: int, varies: bool) -> None:
        self._terms, self._dates, self._points = axis.terms, dates, motion.shape[1] // dates
        parts, length = [], _ENTRIES_AT_ONCE // len(axis.breaks)
        for first in range(0, motion.shape[1], length):
            means = SplineMeans(axis, *motion[:, first : first + length])
            parts.append(
                (np.diff(means.starts), means.columns, *map(means.weights, range(5 if varies else 3)))
            )
        joined = (
            parts[0] if len(parts) == 1 else tuple(np.concatenate(own) for own in zip(*parts, strict=True))
        )
        self._counts, self._columns, *self._weights = joined
        self._starts = np.concatenate([[0], self._counts.cumsum()])
        self._of_all_dates: dict[int, sparse.csr_array] = {}

    def matrices(self) -> Array:
        """Of the means, shaped (dates, points, nodes)."""
        shape = len(self._counts), self._terms.shape[0]
        matrices: Array = (
            sparse.csr_array((self._weights[0], self._columns, self._starts), shape) @ self._terms
        )
        return matrices.reshape(self._dates, self._points, -1)

    def read_on(self, date: int, values: Array) -> Array:
        points, entries = self._part(date)
        terms = (self._terms @ values).take(self._columns[entries]) * self._weights[0][entries]
        return np.add.reduceat(terms, self._starts[points] - entries.start)

    def spread_on(self, date: int, mass: Array) -> Array:
        points, entries = self._part(date)
        shares = mass.repeat(self._counts[points]) * self._weights[0][entries]
        law: Array = self._terms.T @ np.bincount(self._columns[entries], shares, self._terms.shape[0])
        return law

    def read(self, values: Array, wanted: Iterable[Orders]) -> dict[Orders, Array]:
        terms = (self._terms @ values.T).T.ravel()
        return {orders: (self._reader(*orders) @ terms).reshape(len(values), -1) for orders in wanted}

    def spread(self, masses: dict[Orders, Array]) -> Array:
        terms = np.sum([self._reader(*orders).T @ mass.ravel() for orders, mass in masses.items()], 0)
        return np.ascontiguousarray((self._terms.T @ terms.reshape(self._dates, -1).T).T)

    def _part(self, date: int) -> tuple[slice, slice]:
        points = slice(date * self._points, (date + 1) * self._points)
        return points, slice(self._starts[points.start], self._starts[points.stop])

    def _reader(self, order: int) -> sparse.csr_array:
        """From the terms of all dates to the derivative of this order at all points."""
        if order not in self._of_all_dates:
            shape = len(self._counts), self._dates * self._terms.shape[0]
            self._of_all_dates[order] = sparse.csr_array(
                (self._weights[order], self._dated, self._starts), shape
            )
        return self._of_all_dates[order]

    @cached_property
    def _dated(self) -> NDArray[np.int64]:
        """The columns among the terms of all dates."""
        first = np.arange(self._dates) * self._terms.shape[0]
        columns: NDArray[np.int64] = self._columns + first.repeat(np.diff(self._starts[:: self._points]))
        return columns


class Plane:
    """A point's weights are the product of a row along each axis."""

    def __init__(self, axes: Sequence[SplineAxis], motion: Array, dates: int) -> None:
        means = [SplineMeans(axis, motion[i], motion[2 + i]) for i, axis in enumerate(axes)]
        self._shape = [axis.terms.shape[1] for axis in axes]

        def rows(axis: int, order: int) -> Array:
            own, terms = means[axis], axes[axis].terms
            shape = len(own.starts) - 1, terms.shape[0]
            matrix = sparse.csr_array((own.weights(order), own.columns, own.starts), shape) @ terms
            dense: Array = matrix.toarray() if sparse.issparse(matrix) else matrix
            return dense.reshape(dates, -1, terms.shape[1])

        self._rows = cache(rows)

    def read(
        self, values: Array, wanted: Iterable[Orders], dates: slice = slice(None)
    ) -> dict[Orders, Array]:
        read: dict[Orders, Array] = {}
        for first, group in itertools.groupby(sorted(wanted), lambda orders: orders[0]):
            lines = self._rows(0, first)[dates] @ values.reshape(-1, *self._shape)
            read |= {own: np.einsum("dpn,dpn->dp", lines, self._rows(1, own[1])[dates]) for own in group}
        return read

    def spread(self, masses: dict[Orders, Array], dates: slice = slice(None)) -> Array:
        law: Array = np.zeros(())
        for first, group in itertools.groupby(sorted(masses), lambda orders: orders[0]):
            lines = sum(masses[own][..., None] * self._rows(1, own[1])[dates] for own in group)
            law = law + self._rows(0, first)[dates].transpose(0, 2, 1) @ lines
        return law.reshape(len(law), -1)
