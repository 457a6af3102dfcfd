"""Firms trade green certificates, and a regulator fines a shortfall (after Shrivats, Firoozi, Jaimungal)."""

import torch
from torch import Tensor

from stackelberg_mfg.equations.declarations import Types
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.models.base import Numbers
from stackelberg_mfg.models.game import Game


class GreenCertificates(Game, policy="constant"):
    """X is a firm's certificates. She generates more at the rate α₀, and buys at the rate α₁."""

    T: float = 1.0
    dt: float = 0.1
    share: Numbers = (0.25, 0.75)
    baseline: Numbers = (0.2, 0.5)
    sigma: Numbers = (0.1, 0.15)
    zeta: Numbers = (1.75, 1.25)
    gamma: Numbers = (1.25, 1.75)
    x0: Numbers = (0.6, 0.2)
    x0_std: Numbers = 0.1
    quota: float = 0.9
    benefit: float = 0.3
    burden: float = 0.5
    lam_max: float = 2.0

    types = Types("share", by_type=("baseline", "sigma", "zeta", "gamma", "x0", "x0_std"))
    control_dim = 2

    @property
    def policy_bounds(self) -> tuple[float, float]:
        return 0.0, self.lam_max

    def validate(self) -> None:
        self.require_single("quota", "benefit", "burden", "lam_max")
        self.require_positive("zeta", "gamma", "lam_max")

    def effort(self, alpha: Tensor) -> Tensor:
        cost: Tensor = self.zeta / 2 * alpha[..., :1] ** 2 + self.gamma / 2 * alpha[..., 1:] ** 2
        return cost

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return alpha.sum(-1, keepdim=True).add(self.baseline)

    def excess_demand(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return alpha[..., 1:]

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.effort(alpha) + mu.price * alpha[..., 1:]

    def terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return lam * (self.quota - x).clamp_min(0)

    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return torch.cat(torch.broadcast_tensors(-p / self.zeta, -(p + mu.price) / self.gamma), -1)

    def principal_running_cost(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> Tensor:
        return self.effort(alpha) - self.benefit * alpha[..., :1]

    def principal_terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.burden * self.terminal_cost(x, mu, lam)
