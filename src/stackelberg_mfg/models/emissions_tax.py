"""Producers build polluting capacity; a regulator taxes it."""

from torch import Tensor

from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.models.game import Game


class EmissionsTax(Game):
    """X is a producer's capacity. The tax moves its mean, and the mean moves the price."""

    delta: float = 0.2
    k: float = 1.0
    price: float = 3.0
    impact: float = 1.0
    q: float = 0.5
    damage: float = 2.0
    r: float = 1.0
    sigma: float = 0.3
    x0_std: float = 0.2

    def validate(self) -> None:
        self.require_single("delta", "k", "price", "impact", "q", "damage", "r", "sigma", "x0", "x0_std")
        self.require_positive("k", "r")
        self.require_positive("delta", "impact", "q", "damage", or_zero=True)

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return alpha - self.delta * x

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.k / 2 * alpha**2 + (lam - self.price + self.impact * mu.mean) * x + self.q / 2 * x**2

    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return p / -self.k

    def principal_running_cost(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> Tensor:
        return self.damage / 2 * mu.mean**2 + self.r / 2 * lam**2
