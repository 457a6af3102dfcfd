"""A contract for agents with exponential utility, after Elie, Mastrolia and Possamaï (arXiv 1608.05226)."""

from torch import Tensor

from stackelberg_mfg.equations.declarations import RiskSensitive
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.models.game import Game


class CaraContract(Game):
    """X is an agent's output and α her effort, which the principal does not see. Incentives are risky, and
    an agent accepts only if her certainty equivalent is at least `reserve`."""

    T: float = 1.0
    dt: float = 0.05
    a: float = 0.4
    beta1: float = 0.25
    beta2: float = 0.5
    k: float = 1.0
    sigma: float = 0.8
    risk_aversion: float = 2.0
    reserve: float = 0.2
    payment: bool = True

    policy_dim = 0
    risk = RiskSensitive("risk_aversion")

    @property
    def kappa(self) -> float:  # type: ignore[override]
        return -self.reserve

    def validate(self) -> None:
        self.require_single("a", "beta1", "beta2", "k", "sigma", "x0", "x0_std", "risk_aversion", "reserve")
        self.require_positive("k", "sigma")
        self.require_positive("risk_aversion", or_zero=True)

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return alpha + self.a * x + self.beta1 * mu.mean + self.beta2 * mu.control_mean

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.k / 2 * alpha**2

    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return p / -self.k

    def principal_terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return -x
