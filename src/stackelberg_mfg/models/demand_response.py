"""A producer prices energy and its variance (after Elie, Hubert, Mastrolia and Possamaï, 2019)."""

import math

import torch
from torch import Tensor

from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.models.game import Game


class DemandResponse(Game):
    """X is consumption. A consumer lowers it with an effort, and keeps a share β of its variance."""

    dt: float = 0.1
    sigma: float = 0.8
    x0_std: float = 0.2
    k: float = 1.0
    ease: float = 2.0
    comfort: float = 1.0
    closing: float = 1.0
    usual: float = 1.5
    impact: float = 0.5
    peak: float = 4.0
    balancing: float = 2.0
    r_energy: float = 0.5
    r_variance: float = 0.05

    control_dim, policy_dim = 2, 2
    # β's cost grows without limit toward zero, so its floor never binds.
    control_bounds = ([None, 1e-3], [None, 1.0])
    policy_bounds = ([None, 0.0], None)

    def validate(self) -> None:
        self.require_single("sigma", "x0", "x0_std", "usual", "impact")
        self.require_single("k", "ease", "comfort", "closing", "peak", "balancing", "r_energy", "r_variance")
        self.require_positive("sigma", "k", "ease", "r_energy", "r_variance")
        self.require_positive("comfort", "closing", "peak", "balancing", or_zero=True)

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return -alpha[..., :1]

    def volatility(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.sigma * alpha[..., 1:].sqrt()

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        (effort, beta), (energy_price, variance_price) = alpha.split(1, -1), lam.split(1, -1)
        care = self.k / 2 * effort**2 + self.sigma**2 / (2 * self.ease) * (1 / beta - 1)
        bill = (energy_price + self.impact * mu.mean) * x + variance_price * self.sigma**2 / 2 * beta
        return care + self.comfort / 2 * (x - self.usual) ** 2 + bill

    def terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.closing / 2 * (x - self.usual) ** 2

    def principal_running_cost(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> Tensor:
        generation = self.peak / 2 * torch.sin(math.pi * t / self.T) ** 2 * x**2
        prices = self.r_energy / 2 * lam[..., :1] ** 2 + self.r_variance / 2 * lam[..., 1:] ** 2
        return generation + self.balancing * self.sigma**2 / 2 * alpha[..., 1:] + prices
