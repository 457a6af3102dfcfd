"""What the exact solutions share: their result, and a minimiser that checks its own answer."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import Bounds, minimize

from stackelberg_mfg.models.base import BaseGame

Array = NDArray[np.float64]


class NoOptimum(Exception):
    """The problem is ill posed for these parameters, or its optimum could not be pinned down."""


@dataclass(frozen=True)
class ExactSolution:
    """`curves` uses the column names of curves.csv. Under common noise they are averages over it."""

    principal_cost: float
    curves: dict[str, Array]


def parameters(game: BaseGame) -> SimpleNamespace:
    """The parameters in double precision, whatever the game's own, and the number of `steps`."""
    values = {name: np.array(v) if isinstance(v, list) else v for name, v in game.parameter_values().items()}
    return SimpleNamespace(**values, steps=game.time_steps)


def table(values: ArrayLike, steps: int, width: int = 1) -> Array:
    """A number, a constant row, a column of times or a full table, as a (steps, width) table."""
    array = np.asarray(values, dtype=float)
    if width == 1:
        array = array.reshape(-1, 1)
    return np.broadcast_to(array, (steps, width)).copy()


def remaining(terms: Array) -> Array:
    """The sums from each row to the last, then a row of zeros for time T."""
    padded = np.concatenate([terms, np.zeros_like(terms[:1])])
    return np.cumsum(padded[::-1], axis=0)[::-1]


def solution(principal_cost: float, mean_value: Array, **tables: Array) -> ExactSolution:
    """Name the columns of the tables, and drop any row for time T."""
    steps = len(tables["mean_control"])
    curves = {
        f"{name}_{i}": column.copy()
        for name, rows in tables.items()
        for i, column in enumerate(rows[:steps].reshape(steps, -1).T)
    }
    curves["mean_value"] = mean_value[:steps].copy()
    if not np.isfinite(principal_cost) or not all(np.isfinite(curve).all() for curve in curves.values()):
        raise NoOptimum
    return ExactSolution(float(principal_cost), curves)


def minimise(
    cost_and_gradient: Callable[[Array], tuple[float, Array]],
    starts: Iterable[Array],
    dt: float,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
) -> Array:
    """The best of the local minima reached from `starts`, which must be stationary."""
    tables = list(starts)
    shape = tables[0].shape
    low, high = (np.broadcast_to(np.asarray(bound, dtype=float), shape).ravel() for bound in (lower, upper))

    def per_unit_time(flat: Array) -> tuple[float, Array]:
        cost, gradient = cost_and_gradient(flat.reshape(shape))
        return cost / dt, gradient.ravel() / dt

    options = {"ftol": 1e-15, "gtol": 1e-8, "maxiter": 2000}
    bounds = Bounds(low, high)
    results = [
        minimize(per_unit_time, start.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        for start in tables
    ]
    best = min(results, key=lambda result: result.fun)
    projected_gradient = best.x - np.clip(best.x - best.jac, low, high)
    if not np.abs(projected_gradient).max() <= 1e-4 * max(1.0, abs(best.fun) * dt):
        raise NoOptimum
    return np.asarray(best.x).reshape(shape)
