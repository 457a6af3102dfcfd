"""Arnoldi's iteration, and linear equations solved by it. A product costs two passes through time."""

from collections.abc import Callable, Iterator

import numpy as np

from stackelberg_mfg.bellman.nodes.space import Array

Linear = Callable[[Array], Array]

_MOST_VECTORS = 60


class Gmres:
    """Solves (shift − D) x = right. SciPy's GMRES would spend a further product on checking its result.

    Agents read few statistics, so D has low rank, and x differs from right / shift only in its range. That
    difference is sought from the last one, so one solver should serve a series of like equations.
    """

    def __init__(self) -> None:
        self._difference: Array | float = 0.0
        self._share = 0.0

    @np.errstate(all="ignore")
    def solve(self, derivative: Linear, shift: float, right: Array, accuracy: float) -> Array:
        if not 0 < (size := float(np.linalg.norm(right))) < np.inf:
            return right / shift
        start = right / shift + self._difference
        rest = derivative(start) - shift * self._difference
        if not np.isfinite(rest).all():
            return right / shift
        # The accuracy is a share of D·right too. Only a start without a guess shows how large that is.
        self._share = self._share or float(np.linalg.norm(rest)) / size
        enough = size * max(accuracy * min(self._share, 1), 1e-10 * self._share)
        difference = self._difference + _least_residual(derivative, shift, rest, enough)
        self._difference = difference if np.isfinite(difference).all() else self._difference
        return right / shift + difference


def _least_residual(derivative: Linear, shift: float, right: Array, enough: float) -> Array:
    size, solution = np.linalg.norm(right), np.zeros_like(right)
    if size <= enough:
        return solution
    for basis, hessenberg in arnoldi(derivative, right, _MOST_VECTORS):
        if not np.isfinite(hessenberg).all():
            return solution * np.nan
        eye = np.eye(*hessenberg.shape)
        matrix, target = shift * eye - hessenberg, size * eye[:, 0]
        weights = np.linalg.lstsq(matrix, target)[0]
        solution = weights @ basis
        if np.linalg.norm(matrix @ weights - target) <= enough:
            break
    return solution


def arnoldi(derivative: Linear, vector: Array, most: int) -> Iterator[tuple[Array, Array]]:
    """After each product: k orthonormal rows, and the map (k + 1, k) from them to them and the next."""
    basis, hessenberg = np.empty((most, len(vector))), np.zeros((most + 1, most))
    rest = np.linalg.norm(vector)
    for k in range(1, min(most, len(vector)) + 1):
        basis[k - 1] = vector / rest
        vector = derivative(basis[k - 1])
        for _ in range(2):
            overlaps = basis[:k] @ vector
            hessenberg[:k, k - 1] += overlaps
            vector = vector - overlaps @ basis[:k]
        rest = hessenberg[k, k - 1] = np.linalg.norm(vector)
        yield basis[:k], hessenberg[: k + 1, :k]
        if rest <= 1e-14 * np.abs(hessenberg).max():
            return
