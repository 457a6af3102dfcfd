"""Traders unwind their inventories, and a regulator sets a fee on sales (after Cardaliaguet and Lehalle)."""

from torch import Tensor

from stackelberg_mfg.equations.declarations import Types
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.models.base import Numbers
from stackelberg_mfg.models.game import Game


class TradeCrowding(Game):
    """X is a trader's inventory and α the rate at which she buys. The mean rate moves the price."""

    T: float = 1.0
    dt: float = 0.04
    sigma: Numbers = 0.0
    shares: Numbers = (0.3, 0.7)
    inventory: Numbers = (2.0, 1.0)
    aversion: Numbers = (4.0, 0.25)
    k: float = 0.25
    impact: float = 1.0
    closing: float = 2.0
    stress: float = 2.0
    leftover: float = 4.0
    r: float = 0.5

    types = Types("shares", by_type=("inventory", "aversion"))

    @property
    def x0(self) -> Numbers:
        return self.inventory

    def validate(self) -> None:
        self.require_single("k", "impact", "closing", "stress", "leftover", "r")
        self.require_positive("k", "r")
        self.require_positive("aversion", "closing", "stress", "leftover", or_zero=True)

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return alpha

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        risk: Tensor = self.aversion * x**2
        return self.k * alpha**2 + risk - self.impact * mu.control_mean * x - lam * alpha

    def terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.closing * x**2

    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return (lam - p) / (2 * self.k)

    def principal_running_cost(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> Tensor:
        return self.stress / 2 * mu.control_mean**2 + self.r / 2 * lam**2

    def principal_terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.leftover / 2 * x**2
