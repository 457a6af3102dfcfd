"""A policy that comes with a payment of the final state."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from stackelberg_mfg.equations.population import Population


@dataclass(frozen=True)
class Participation:
    """The augmented Lagrangian of the agents' constraint: a `price` of utility, and a `stiffness`."""

    price: float
    stiffness: float

    def charge(self, shortfall: Tensor) -> Tensor:
        pressure = (self.price + self.stiffness * shortfall).clamp_min(0)
        return (pressure**2 - self.price**2) / (2 * self.stiffness)

    def next_price(self, shortfall: float) -> float:
        return max(self.price + self.stiffness * shortfall, 0.0)


@dataclass(frozen=True)
class Contract:
    """It serves as a `Policy`. `payment` takes states (points, m) to money (points,).

    While the principal searches, her cost includes what `participation` charges.
    """

    policy: Callable[[slice, Tensor, Tensor, Population], Tensor]
    payment: Callable[[Tensor], Tensor]
    participation: Participation | None = None

    def __call__(self, dates: slice, t: Tensor, x: Tensor, mu: Population) -> Tensor:
        return self.policy(dates, t, x, mu)
