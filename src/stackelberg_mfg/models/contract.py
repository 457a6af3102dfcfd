"""An employer pays many agents for the value of their projects (Elie, Mastrolia and Possamaï, 2019)."""

from torch import Tensor

from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.models.game import Game


class Contract(Game):
    """X is a project's value and α the effort. The principal has a payment and no policy."""

    a: float = 0.4
    k: float = 1.0
    beta1: float = 0.0
    beta2: float = 0.0
    gamma: float = 0.0
    payment: bool = True

    policy_dim = 0

    def validate(self) -> None:
        self.require_single("a", "k", "beta1", "beta2", "gamma", "sigma", "x0", "x0_std")
        self.require_positive("k")
        self.require_positive("gamma", or_zero=True)

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        spillover = self.beta1 * mu.mean + self.beta2 * mu.control_mean - self.gamma * mu.variance
        return alpha + self.a * x + spillover

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.k / 2 * alpha**2

    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return p / -self.k

    def principal_terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return -x
