"""The noise of one step on a grid, as a few linear maps.

E V(y + σΔW) is V smoothed by a Gaussian and read at y. Reading through cubic B-splines itself adds a variance
of a third of a cell squared, so the kernel is that much narrower. Its first three moments are then exact on
any grid. Where cells are wider than the noise, some of its weights are negative.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from stackelberg_mfg.bellman.nodes.space import Array

SPLINE_VARIANCE = 1 / 3
# Below this variance, in cells squared, samples of a Gaussian no longer have its moments.
_LEAST_VARIANCE = 0.15
_REACH = 5.7
# On up to this many nodes, a sparse product is mostly overhead.
_MOST_DENSE = 200


@dataclass(frozen=True)
class _AlongAxis:
    """A matrix that acts on one axis of a table (nodes, ...). The axes `before` it have that many nodes."""

    matrix: Array
    before: int

    def __matmul__(self, table: Array) -> Array:
        lines = table.reshape(self.before, self.matrix.shape[1], -1)
        product: Array = lines[..., 0] @ self.matrix.T if lines.shape[2] == 1 else self.matrix @ lines
        return product.reshape(-1, *table.shape[1:])

    @property
    def T(self) -> "_AlongAxis":
        return _AlongAxis(self.matrix.T, self.before)


def smoothing_factors(shape: Sequence[int], covariance: Array) -> list[Any]:
    """Applied in turn, they take values on the nodes to spline coefficients, with one more at each end.

    `covariance` is that of one step, in cells. Beyond the grid, values continue along straight lines.
    """
    needed = covariance - SPLINE_VARIANCE * np.eye(len(shape))
    if len(shape) == 1 or np.count_nonzero(needed - np.diag(needed.diagonal())):
        matrix = _convolution(shape, _kernel(needed))
        return [matrix.toarray() if math.prod(shape) <= _MOST_DENSE else matrix]
    factors = []
    for axis, nodes in enumerate(shape):
        along = _convolution([nodes], _kernel(needed[axis : axis + 1, axis : axis + 1]))
        factors.append(_AlongAxis(along.toarray(), math.prod(done + 2 for done in shape[:axis])))
    return factors


def _kernel(covariance: Array) -> dict[tuple[int, ...], float]:
    """Weights by offset: a sampled Gaussian, and second differences that make its covariance exact."""
    variances, axes = np.linalg.eigh(covariance)
    widened = axes * variances.clip(_LEAST_VARIANCE) @ axes.T
    reach = np.ceil(_REACH * np.sqrt(widened.diagonal())).astype(int) + 1
    offsets = np.stack(np.meshgrid(*(np.arange(-r, r + 1) for r in reach), indexing="ij"), -1)
    distance = (offsets @ np.linalg.inv(widened) * offsets).sum(-1)
    gaussian = np.exp(-distance / 2) * (distance <= (_REACH**2 if variances.max() > _LEAST_VARIANCE else 0))
    gaussian /= gaussian.sum()
    flat = offsets.reshape(-1, len(reach))
    missing = covariance - flat.T * gaussian.ravel() @ flat

    def slope(weights: Array, axis: int) -> Array:
        return (np.roll(weights, -1, axis) - np.roll(weights, 1, axis)) / 2

    kernel = gaussian.copy()
    for i, j in itertools.product(range(len(reach)), repeat=2):
        bend = np.roll(gaussian, 1, i) - 2 * gaussian + np.roll(gaussian, -1, i)
        kernel += missing[i, j] / 2 * (bend if i == j else slope(slope(gaussian, i), j))
    return {tuple(offset): weight for offset, weight in zip(flat, kernel.ravel(), strict=True) if weight}


def _convolution(shape: Sequence[int], kernel: dict[tuple[int, ...], float]) -> sparse.csr_array:
    offsets, weights = np.array(list(kernel)), np.array(list(kernel.values()))
    reach = np.abs(offsets).max(0)
    extended = [nodes + 2 + 2 * r for nodes, r in zip(shape, reach, strict=True)]
    centres = np.indices([nodes + 2 for nodes in shape]).reshape(len(shape), -1, 1)
    columns = np.ravel_multi_index(tuple(centres + (offsets + reach).T[:, None]), extended)
    rows = len(columns)
    convolution = sparse.csr_array(
        (np.tile(weights, rows), columns.ravel(), np.arange(rows + 1) * len(weights)),
        shape=(rows, math.prod(extended)),
    )
    return convolution @ _kron([_extension(nodes, r + 1) for nodes, r in zip(shape, reach, strict=True)])


def _extension(nodes: int, margin: int) -> sparse.csr_array:
    position = np.arange(-margin, nodes + margin)
    left = position.clip(0, nodes - 2)
    rows, share = np.arange(len(position)), (position - left).astype(float)
    matrix = sparse.csr_array((np.r_[1 - share, share], (np.r_[rows, rows], np.r_[left, left + 1])))
    matrix.eliminate_zeros()
    return matrix


def _kron(factors: Sequence[sparse.sparray]) -> sparse.csr_array:
    return sparse.csr_array(reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors))
