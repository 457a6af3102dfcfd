"""Firms feed a stock of pollution, and a levy pays to clean it (after Bensoussan, Chau and Yam)."""

from torch import Tensor

from stackelberg_mfg.equations.declarations import Discounting
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.models.game import Game


class PollutionStock(Game):
    """X is a firm's output and α its investment. Each firm takes the stock as given."""

    T: float = 4.0
    dt: float = 0.1
    sigma: float = 0.3
    x0_std: float = 0.2
    wear: float = 0.3
    k: float = 1.0
    q: float = 0.5
    price: float = 2.0
    harm: float = 0.4
    stock0: float = 0.5
    decay: float = 0.3
    cleanup: float = 0.3
    damage: float = 1.0
    r: float = 1.0
    legacy: float = 1.0
    agent_discount: float = 0.5
    principal_discount: float = 0.05

    discounting = Discounting(agents="agent_discount", principal="principal_discount")

    def validate(self) -> None:
        self.require_single(*self.parameter_values())
        self.require_positive("k", "r")
        self.require_positive("wear", "q", "decay", "damage", "legacy", or_zero=True)

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return alpha - self.wear * x

    def initial_stock(self) -> float:
        return self.stock0

    def stock_drift(self, t: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return mu.mean - self.decay * mu.stock - self.cleanup * lam

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.k / 2 * alpha**2 + self.q / 2 * x**2 - (self.price - lam - self.harm * mu.stock) * x

    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return p / -self.k

    def principal_running_cost(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> Tensor:
        return self.damage / 2 * mu.stock**2 + self.r / 2 * lam**2

    def principal_terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.legacy / 2 * mu.stock**2
