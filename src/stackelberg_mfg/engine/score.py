"""The costs and curves of an answer."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from stackelberg_mfg.equations.shared import Shared

Array = NDArray[np.float64]
# The columns of curves.csv: t, policy_i, mean_state_i, mean_control_i, mean_value, and any price_i and
# stock_i, on each date before T.
Curves = dict[str, Array]


def shared_curves(shared: Shared, dates: int) -> Curves:
    """From paths (dates, populations, 1, k)."""
    return {
        f"{name}_{index}": column.contiguous().numpy()
        for name, path in shared._asdict().items()
        if path is not None
        for index, column in enumerate(path[:dates].detach().mean((1, 2)).cpu().T)
    }


def final_stock(shared: Shared) -> Array | None:
    return None if shared.stock is None else shared.stock[-1].detach().mean((0, 1)).cpu().numpy()


class Estimate(NamedTuple):
    value: float
    stderr: float

    def or_surely_more(self, *others: "Estimate") -> "Estimate":
        """The highest of the others, if it exceeds this one by two of its standard errors."""
        best = max(others, key=lambda other: other.value - 2 * other.stderr, default=self)
        return best if best.value - 2 * best.stderr > self.value else self

    @classmethod
    def of(cls, replicates: Tensor) -> "Estimate":
        spread = float(replicates.double().std()) if len(replicates) > 1 else 0.0
        return cls(float(replicates.double().mean()), spread / math.sqrt(len(replicates)))


@dataclass(frozen=True)
class Score:
    """`principal_cost` includes the lump sum that makes agents just accept; `cost_before_top_up` does not."""

    principal_cost: Estimate
    cost_before_top_up: float
    participation_shortfall: Estimate
    terminal_residual: float
    # What controls are worth to an agent: the mean of `Hamiltonian.benefit`, summed over time.
    control_benefit: float
    curves: Curves
    # The mean state at T, which in a finite game holds the shares.
    final_state: Array
    # Some agents' final states, and what each is paid.
    payment_sample: tuple[Array, Array] | None
    final_stock: Array | None = None
    # The largest excess demand of any good on any date, as a share of what is traded.
    market_imbalance: float = 0.0
