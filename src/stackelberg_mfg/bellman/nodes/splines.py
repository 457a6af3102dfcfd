"""Cubic B-splines on a uniform grid. Positions are counted in cells, with their components last."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

# Row k holds the coefficients of the k-th of the four splines that reach a cell, by power of the position.
_SPLINES = torch.tensor([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]], dtype=torch.float64) / 6
# Likewise the Lagrange polynomials through those four nodes.
_LAGRANGE = (
    torch.tensor([[0, -2, 3, -1], [6, -3, -6, 3], [0, 6, 3, -3], [0, -1, 0, 1]], dtype=torch.float64) / 6
)


class Stencil:
    """Reads coefficients, which have one more node at each end, at given positions (..., nodes, m).

    Beyond the grid the spline continues along its tangent. Weights are shaped (..., 4^m, nodes).
    """

    def __init__(self, shape: Sequence[int], positions: Tensor) -> None:
        self._axes = []
        self.index = torch.zeros((), dtype=torch.long).view((1,) * (positions.ndim - 1) + (1,))
        for nodes, position in zip(shape, positions.nan_to_num(0, 1e9, -1e9).unbind(-1), strict=True):
            inside = position.clamp(0, nodes - 1)
            cell = inside.floor().clamp_max(nodes - 2)
            self._axes.append(((inside - cell)[..., None, :], (position - inside)[..., None, :]))
            own = cell.long()[..., None, :] + torch.arange(4)[:, None]
            self.index = (self.index[..., :, None, :] * (nodes + 2) + own[..., None, :, :]).flatten(-3, -2)

    def weights(self, *derivatives: int) -> Tensor:
        """Those of the value, or of its derivative along the given axes."""
        total, *others = (self._along(axis, derivatives.count(axis)) for axis in range(len(self._axes)))
        for own in others:
            total = (total[..., :, None, :] * own[..., None, :, :]).flatten(-3, -2)
        return total

    def _along(self, axis: int, order: int) -> Tensor:
        u, beyond = self._axes[axis]
        if order == 2:
            return torch.addcmul(2 * _SPLINES[:, 2:3], 6 * _SPLINES[:, 3:], u) * (beyond == 0)
        return self._values[axis] if order == 0 else self._slopes[axis]

    @cached_property
    def _slopes(self) -> list[Tensor]:
        return [_polynomial(_SPLINES[:, 1:] * torch.arange(1, 4), u) for u, _ in self._axes]

    @cached_property
    def _values(self) -> list[Tensor]:
        return [
            _polynomial(_SPLINES, u).addcmul_(slope, beyond)
            for (u, beyond), slope in zip(self._axes, self._slopes, strict=True)
        ]


def lagrange_weights(shape: Sequence[int], positions: Tensor) -> tuple[Tensor, Tensor]:
    """The nodes (4^m, points) and weights of cubic interpolation at (points, m), which are kept inside."""
    index, weights = torch.zeros(1, 1, dtype=torch.long), positions.new_ones(1, 1)
    for nodes, position in zip(shape, positions.unbind(-1), strict=True):
        position = position.clamp(0, nodes - 1)
        cell = position.floor().clamp(1, nodes - 3)
        index = (index[:, None] * nodes + cell.long() + torch.arange(-1, 3)[:, None]).flatten(0, 1)
        weights = (weights[:, None] * _polynomial(_LAGRANGE, (position - cell)[None])).flatten(0, 1)
    return index, weights


def _polynomial(coefficients: Tensor, u: Tensor) -> Tensor:
    total = coefficients[:, -1:]
    for power in range(coefficients.shape[1] - 2, -1, -1):
        total = torch.addcmul(coefficients[:, power : power + 1], total, u)
    return total
