"""Arnoldi's iteration, and linear equations solved by it. A product costs two passes through time."""

from collections.abc import Callable, Iterator

import numpy as np

from stackelberg_mfg.bellman.nodes.space import Array

Linear = Callable[[Array], Array]

_MOST_VECTORS = 60


@np.errstate(all="ignore")
def solve_shifted(derivative: Linear, shift: float, right: Array, accuracy: float) -> Array:
    """(shift − D)⁻¹·right, by GMRES. SciPy's would spend a further product on checking its result.

    Agents read few statistics, so D has low rank: start from what it leaves alone.
    """
    first = right / shift
    rest = derivative(first) if first.any() else first
    if not 0 < (size := np.linalg.norm(rest)) < np.inf:
        return first
    enough = max(accuracy * min(size, np.linalg.norm(right)), 1e-10 * size)
    for basis, hessenberg in arnoldi(derivative, rest, _MOST_VECTORS):
        if not np.isfinite(hessenberg).all():
            return first * np.nan
        eye = np.eye(*hessenberg.shape)
        matrix, target = shift * eye - hessenberg, size * eye[:, 0]
        weights = np.linalg.lstsq(matrix, target)[0]
        if np.linalg.norm(matrix @ weights - target) <= enough:
            break
    solution: Array = first + weights @ basis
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
