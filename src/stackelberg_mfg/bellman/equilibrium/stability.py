"""An equilibrium is unstable if best responses amplify some disturbance of the population."""

import numpy as np

from stackelberg_mfg.bellman.equilibrium.krylov import Linear, arnoldi

_MOST_VECTORS = 40
_ACCURACY = 0.02


def rightmost_eigenvalue(derivative: Linear, size: int) -> complex:
    """The eigenvalue of the largest real part, by Arnoldi's iteration.

    Most eigenvalues crowd around zero, and ARPACK would restart for ever to tell them apart. All that matters
    here is their side of 1, so the iteration stops once the Krylov space is nearly invariant.
    """
    vector = derivative(np.random.default_rng(0).standard_normal(size))
    if not np.linalg.norm(vector) > 0:
        return 0j
    for basis, hessenberg in arnoldi(derivative, vector, _MOST_VECTORS):
        (values, vectors), rest = np.linalg.eig(hessenberg[:-1]), hessenberg[-1, -1]
        errors = rest * np.abs(vectors[-1])
        placed = (errors < 5 * _ACCURACY * np.abs(values - 1)).all()
        if rest < 1e-10 or (len(basis) > 3 and placed and rest < 0.3):
            break
    # An estimate that has not settled says nothing.
    settled = values[errors <= np.maximum(_ACCURACY, 0.1 * np.abs(values - 1))]
    return complex(settled[settled.real.argmax()]) if len(settled) else 0j
