"""An equilibrium is unstable if best responses amplify some disturbance of the population."""

from collections.abc import Callable

import numpy as np

from stackelberg_mfg.bellman.nodes.space import Array

_MOST_VECTORS = 40
_ACCURACY = 0.02


def rightmost_eigenvalue(derivative: Callable[[Array], Array], size: int) -> complex:
    """The eigenvalue of the largest real part, by Arnoldi's iteration.

    Most eigenvalues crowd around zero, and ARPACK would restart for ever to tell them apart. All that matters
    here is their side of 1, so the iteration stops once the Krylov space is nearly invariant.
    """
    vector = derivative(np.random.default_rng(0).standard_normal(size))
    if not np.linalg.norm(vector) > 0:
        return 0j
    basis, hessenberg = [vector / np.linalg.norm(vector)], np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))
    for column in range(min(_MOST_VECTORS, size)):
        vector = derivative(basis[-1])
        for _ in range(2):
            overlaps = np.stack(basis) @ vector
            hessenberg[: column + 1, column] += overlaps
            vector = vector - overlaps @ np.stack(basis)
        rest = hessenberg[column + 1, column] = np.linalg.norm(vector)
        values, vectors = np.linalg.eig(hessenberg[: column + 1, : column + 1])
        errors = rest * np.abs(vectors[-1])
        if rest < 1e-10 or (
            column >= 3 and (errors < _ACCURACY * np.abs(values - 1) * 5).all() and rest < 0.3
        ):
            break
        basis.append(vector / rest)
    # An estimate that has not settled says nothing.
    settled = values[errors <= np.maximum(_ACCURACY, 0.1 * np.abs(values - 1))]
    return complex(settled[settled.real.argmax()]) if len(settled) else 0j
