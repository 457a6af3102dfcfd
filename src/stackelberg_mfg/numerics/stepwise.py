"""SciPy's L-BFGS-B, one evaluation at a time."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, minimize

Array = NDArray[np.float64]


class _Wanted(Exception):
    pass


def next_point(start: Array, bounds: Bounds, seen: list[tuple[float, Array]]) -> Array | None:
    """The point that it asks for after these values and gradients, or None once it has ended.

    It wants to call the objective itself. It is deterministic and cheap, so it is simply run again.
    """
    answers = iter(seen)

    def objective(point: Array) -> tuple[float, Array]:
        if (answer := next(answers, None)) is None:
            raise _Wanted(point.copy())
        return answer

    options = {"ftol": 0, "gtol": 0, "maxcor": 30, "maxls": 12}
    try:
        minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    except _Wanted as wanted:
        point: Array = wanted.args[0]
        return point
    return None
