"""Exact optima of the built-in games on their own time grid. For scoring only: no solver may read them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stackelberg_mfg.exact import contract, emissions_tax, epidemic, systemic_risk
from stackelberg_mfg.exact.common import ExactSolution, NoOptimum
from stackelberg_mfg.models import Contract, EmissionsTax, Epidemic, SystemicRisk
from stackelberg_mfg.models.base import BaseGame

__all__ = ["ExactSolution", "exact_solution"]

# Each game's optimum, and the value of `payment` for which it holds.
_OPTIMA: dict[type, tuple[Callable[[Any], ExactSolution], bool]] = {
    SystemicRisk: (systemic_risk.optimum, False),
    EmissionsTax: (emissions_tax.optimum, False),
    Contract: (contract.optimum, True),
    Epidemic: (epidemic.optimum, True),
}


def exact_solution(game: BaseGame) -> ExactSolution | None:
    """The optimum over policies λ(t), or None where it is not known.

    A subclass of a built-in game gets None, since it may have changed the equations.
    """
    if type(game) not in _OPTIMA:
        return None
    optimum, payment = _OPTIMA[type(game)]
    if game.payment != payment:
        return None
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return optimum(game)
    except (NoOptimum, ArithmeticError):
        return None
