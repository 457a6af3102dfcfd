"""Walkers crowd a square, and the city sets a toll on it (after Aurell and Djehiche, 2018)."""

import torch
from torch import Tensor

from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.models.game import Game


class CongestionToll(Game):
    """X is a walker's position and α her speed. The square lies at zero."""

    dt: float = 0.125
    sigma: float = 0.5
    x0: float = -1.0
    x0_std: float = 0.3
    attraction: float = 2.0
    crowding: float = 1.0
    bandwidth: float = 0.2
    reach: float = 0.4
    nuisance: float = 2.0
    r: float = 0.1
    lam_max: float = 5.0

    @property
    def policy_bounds(self) -> tuple[float, float]:
        return 0.0, self.lam_max

    def validate(self) -> None:
        self.require_single(*self.parameter_values())
        self.require_positive("bandwidth", "reach", "lam_max")
        self.require_positive("attraction", "r", or_zero=True)

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return alpha

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        toll = lam * torch.exp(-(x**2) / (2 * self.reach**2))
        return (
            alpha**2 / 2 + self.attraction / 2 * x**2 + self.crowding * mu.density(x, self.bandwidth) + toll
        )

    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return -p

    def principal_running_cost(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> Tensor:
        crowding = (self.crowding + self.nuisance) * mu.density(x, self.bandwidth)
        return alpha**2 / 2 + self.attraction / 2 * x**2 + crowding + self.r / 2 * lam**2
