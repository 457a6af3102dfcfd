"""Cubic B-splines on a uniform grid. Positions are counted in cells, with their components last."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.bellman.nodes.space import Array

# Row k holds the coefficients of the k-th of the four splines that reach a cell, by power of the position.
_SPLINES = torch.tensor([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]], dtype=torch.float64) / 6
# From a polynomial's coefficients to those of its derivative.
_DERIVATIVE = torch.diag(torch.tensor([1.0, 2, 3], dtype=torch.float64), -1)
_SLOPES, _BENDS = _SPLINES @ _DERIVATIVE, _SPLINES @ _DERIVATIVE @ _DERIVATIVE
# Likewise the Lagrange polynomials through those four nodes.
_LAGRANGE = (
    torch.tensor([[0, -2, 3, -1], [6, -3, -6, 3], [0, 6, 3, -3], [0, -1, 0, 1]], dtype=torch.float64) / 6
)


class Stencil:
    """Reads coefficients, which have one more node at each end, at given positions (points, m).

    Beyond the grid the spline continues along its tangent. Its index and weights are shaped (4^m, points).
    """

    def __init__(self, shape: Sequence[int], positions: Tensor) -> None:
        self.coefficients = math.prod(nodes + 2 for nodes in shape)
        self._axes: list[_Splines] = []
        first, offsets = positions.new_zeros(()), torch.zeros(1, dtype=torch.long)
        for nodes, position in zip(shape, positions.nan_to_num(0, 1e9, -1e9).unbind(-1), strict=True):
            inside = position.clamp(0, nodes - 1)
            cell = inside.floor().clamp_max(nodes - 2)
            self._axes.append(_Splines(inside - cell, position - inside))
            first = first * (nodes + 2) + cell
            offsets = (offsets[:, None] * (nodes + 2) + torch.arange(4)).flatten()
        self.index = first.long() + offsets[:, None]

    def weights(self, *derivatives: int) -> Tensor:
        """Those of the value, or of its derivative along the given axes."""
        total, *others = self._factors(derivatives)
        for own in others:
            total = (total[:, None] * own).flatten(0, 1)
        return total

    def read(self, around: Array, *derivatives: int) -> Array:
        """From the coefficients at `index`. One axis after another is quicker than by their `weights`."""
        for own in self._factors(derivatives):
            around = np.einsum("wrp,wp->rp", around.reshape(4, -1, around.shape[-1]), own.numpy())
        return around.ravel()

    def _factors(self, derivatives: tuple[int, ...]) -> list[Tensor]:
        return [splines.derivative(derivatives.count(axis)) for axis, splines in enumerate(self._axes)]


class _Splines:
    """The four that reach each point along one axis, from its place in its cell and beyond the grid."""

    def __init__(self, place: Tensor, beyond: Tensor) -> None:
        self._powers, self._beyond = _powers(place), beyond
        self._slopes = _SLOPES @ self._powers
        self._values = (_SPLINES @ self._powers).addcmul_(self._slopes, beyond)

    def derivative(self, order: int) -> Tensor:
        return self._values if order == 0 else self._slopes if order == 1 else self._bends

    @cached_property
    def _bends(self) -> Tensor:
        return (_BENDS @ self._powers).mul_(1 - self._beyond.sign().abs())


def lagrange_weights(shape: Sequence[int], positions: Tensor) -> tuple[Tensor, Tensor]:
    """The nodes (4^m, points) and weights of cubic interpolation at (points, m), which are kept inside."""
    index, weights = torch.zeros(1, 1, dtype=torch.long), positions.new_ones(1, 1)
    for nodes, position in zip(shape, positions.unbind(-1), strict=True):
        position = position.clamp(0, nodes - 1)
        cell = position.floor().clamp(1, nodes - 3)
        index = (index[:, None] * nodes + cell.long() + torch.arange(-1, 3)[:, None]).flatten(0, 1)
        weights = (weights[:, None] * (_LAGRANGE @ _powers(position - cell))).flatten(0, 1)
    return index, weights


def _powers(u: Tensor) -> Tensor:
    square = u * u
    return torch.stack([torch.ones_like(u), u, square, square * u]).double()
