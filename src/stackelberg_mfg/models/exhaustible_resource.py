"""A government taxes producers who exhaust their reserves (after Chan and Sircar, 2015)."""

import torch
from torch import Tensor

from stackelberg_mfg.equations.declarations import Absorbing, Discounting
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.models.game import Game


class ExhaustibleResource(Game, policy="constant"):
    """X is a producer's reserves and α her production, which ends when they do."""

    T: float = 3.0
    dt: float = 0.2
    sigma: float = 0.2
    x0: float = 0.4
    x0_spread: float = 0.3
    choke: float = 1.0
    epsilon: float = 1.0
    discount: float = 0.1
    damage: float = 2.0

    state_bounds = Absorbing(0, None)
    control_bounds = (0.0, None)
    discounting = Discounting(agents="discount", principal="discount")

    @property
    def policy_bounds(self) -> tuple[float, float]:
        return 0.0, self.choke

    def validate(self) -> None:
        self.require_single("sigma", "x0", "x0_spread", "choke", "epsilon", "discount", "damage")
        self.require_positive("x0", "choke")
        self.require_positive("x0_spread", "epsilon", "damage", or_zero=True)

    def initial_state(self, normal: Tensor) -> Tensor:
        return self.x0 * torch.exp(self.x0_spread * normal)

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return -alpha

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        price = self.choke - alpha - self.epsilon * mu.control_mean
        return -alpha * (price - lam)

    def principal_running_cost(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> Tensor:
        return self.damage / 2 * mu.control_mean**2 - lam * mu.control_mean
