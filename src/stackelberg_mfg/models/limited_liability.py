"""A contract that can neither fine nor pay without limit, after Elie, Mastrolia and Possamaï (2019)."""

from torch import Tensor

from stackelberg_mfg.equations.declarations import Clipped
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.models.game import Game


class LimitedLiability(Game):
    """X is an agent's output and α her effort. The principal pays between 0 and `cap` for the final X."""

    T: float = 1.0
    dt: float = 0.1
    x0: float = 0.0
    sigma: float = 0.6
    spillover: float = 0.5
    k: float = 1.0
    kappa: float = -0.25
    cap: float = 1.0
    payment: bool = True

    policy_dim = 0
    payment_bounds = Clipped(0, "cap")

    def validate(self) -> None:
        self.require_single("spillover", "k", "cap", "sigma", "x0", "x0_std")
        self.require_positive("k", "cap", "sigma")

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return alpha + self.spillover * mu.mean

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.k / 2 * alpha**2

    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return p / -self.k

    def principal_terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return -x
