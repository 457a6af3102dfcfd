"""A control that dynamic programming offers to a deviating agent, where its own costs are not exact."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from stackelberg_mfg.equations.units import Units


@dataclass(frozen=True)
class Guide:
    """`control` takes a date and states (points, m), in double precision on the CPU.

    It is best against the population that gets no common shock, whose mean is `calm_mean` (dates + 1, m).
    """

    control: Callable[[int, Tensor], Tensor]
    calm_mean: Tensor

    def within(self, units: Units) -> "Guide":
        return Guide(
            lambda date, x: units.control.from_user(self.control(date, units.state.to_user(x))),
            units.state.from_user(self.calm_mean),
        )
