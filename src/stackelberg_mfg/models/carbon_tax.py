"""A tax on pollution, and a fine for missing the demand for power (after Carmona, Dayanıklı and Laurière)."""

import math

import torch
from torch import Tensor

from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.models.game import Game


class CarbonTax(Game, policy="constant"):
    """X is (output, sun, emission rate, pollution, fuel use), λ is (tax, fine), and α moves fuel use."""

    dt: float = 0.1
    efficiency: float = 1.0
    renewable: float = 0.5
    season: float = 3.0
    theta: float = 1.0
    dirt: float = 0.8
    sigma_sun: float = 0.6
    sigma_emission: float = 0.2
    output0: float = 1.0
    emission0: float = 0.5
    k: float = 0.2
    fuel_price: float = 0.5
    price: float = 1.0
    impact: float = 0.5
    demand: float = 1.5
    swing: float = 0.3
    damage: float = 3.0
    revenue: float = 0.2
    shortage: float = 6.0
    tax_cost: float = 1.0
    fine_cost: float = 0.05

    state_dim, control_dim, policy_dim = 5, 1, 2
    policy_bounds = (0, None)

    @property
    def x0(self) -> Tensor:
        return self._like.new_tensor([self.output0, self.theta, self.emission0, 0, 0])

    @property
    def sigma(self) -> Tensor:
        sun, emission = self.sigma_sun, self.sigma_emission
        return self._like.new_tensor([[self.renewable * sun, 0], [sun, 0], [0, emission], [0, 0], [0, 0]])

    def validate(self) -> None:
        self.require_single(*self.parameter_values())
        self.require_positive("k", "tax_cost", "fine_cost")
        self.require_positive("sigma_sun", "sigma_emission", "impact", "shortage", or_zero=True)

    def demand_at(self, t: Tensor) -> Tensor:
        return self.demand - self.swing * torch.cos(2 * math.pi * t / self.T)

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        sun = self.theta - x[..., 1:2]
        output = self.efficiency * alpha + self.renewable * (self.season * torch.cos(self.season * t) + sun)
        return torch.cat([output, sun, self.dirt * alpha, x[..., 2:3], alpha], -1)

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        output, fuel, demand = x[..., :1], x[..., 4:], self.demand_at(t)
        price, fine = self.price + self.impact * (demand - mu.mean[..., :1]), lam[..., 1:]
        return self.k * alpha**2 + self.fuel_price * fuel + fine * (output - demand) ** 2 - price * output

    def terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return lam[..., 0] * x[..., 3] ** 2

    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return (self.efficiency * p[..., :1] + self.dirt * p[..., 2:3] + p[..., 4:]) / (-2 * self.k)

    def principal_running_cost(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> Tensor:
        return (
            self.shortage * (x[..., :1] - self.demand_at(t)) ** 2
            + self.fine_cost / self.T * lam[..., 1:] ** 2
        )

    def principal_terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        tax = lam[..., 0]
        return (self.damage - self.revenue * tax) * x[..., 3] + self.tax_cost * tax**2
