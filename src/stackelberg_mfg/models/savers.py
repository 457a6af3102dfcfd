"""A wealth tax on households who cannot borrow (after Achdou, Han, Lasry, Lions and Moll, 2022)."""

import torch
from torch import Tensor

from stackelberg_mfg.equations.declarations import Clipped, Discounting
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.models.game import Game


class Savers(Game, policy="constant"):
    """X is a household's wealth and α its consumption. The government's cost is the households' mean cost."""

    T: float = 4.0
    dt: float = 0.25
    sigma: float = 0.25
    sigma_wealth: float = 0.15
    x0_spread: float = 0.8
    capital_share: float = 0.35
    depreciation: float = 0.1
    aversion: float = 3.0
    discount: float = 0.2
    retirement: float = 4.0
    pension: float = 0.7
    lam_max: float = 0.6

    state_bounds = Clipped(0, None)
    discounting = Discounting(agents="discount", principal="discount")

    @property
    def policy_bounds(self) -> tuple[float, float]:
        return 0.0, self.lam_max

    def validate(self) -> None:
        self.require_single(*self.parameter_values())
        self.require_positive("x0", "capital_share", "aversion", "retirement", "pension", "lam_max")
        self.require_positive("sigma_wealth", "x0_spread", "depreciation", or_zero=True)
        self.require("capital_share", self.capital_share < 1, "must be below 1")

    def initial_state(self, normal: Tensor) -> Tensor:
        return self.x0 * torch.exp(self.x0_spread * normal)

    def income(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        capital, theta = mu.mean, self.capital_share
        wage, interest = (1 - theta) * capital**theta, theta * capital ** (theta - 1) - self.depreciation
        return wage + interest * x - lam * (x - capital)

    def enjoyment(self, c: Tensor) -> Tensor:
        power = 1 - self.aversion
        return torch.expm1(power * c.log()) / power if power else c.log()

    def control_bounds(self, t: Tensor, x: Tensor, mu: Population, lam: Tensor) -> tuple[Tensor, Tensor]:
        """The cost grows without limit toward no consumption, so the floor never binds."""
        cash = self.income(x, mu, lam) + x / self.dt
        return 1e-4 * cash, cash

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.income(x, mu, lam) - alpha

    def volatility(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.sigma + self.sigma_wealth * x

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return -self.enjoyment(alpha)

    def terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return -self.retirement * self.enjoyment(self.pension + x / self.retirement)

    principal_running_cost, principal_terminal_cost = running_cost, terminal_cost
