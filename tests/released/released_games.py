"""A user's own games, written against release b66f519. Between them they use every member that it documents.

Some of their own names, such as `discount`, `types` and `volatility`, are ones that a later feature may want.
"""

import torch

import stackelberg_mfg as smfg


class Market(smfg.Game):
    discount = 0.3
    types = 2
    price = 1.5
    unused = 7.0

    T, dt, sigma, rho, x0, x0_std = 1.0, 0.25, 0.5, 0.0, 1.0, 0.2
    payment, kappa = False, 0.0
    policy_bounds = (0, None)
    control_bounds = (-10, 10)

    def validate(self):
        self.require("types", self.types >= 1, "must be at least 1")
        self.require_positive("price")
        self.require_positive("discount", or_zero=True)
        self.require_single("discount", "price")

    def volatility(self, x):
        """Of the firm's revenue. It is a cost, and has nothing to do with σ."""
        return 0.5 * x**2

    def drift(self, t, x, alpha, mu, lam):
        return alpha - x / self.types

    def running_cost(self, t, x, alpha, mu, lam):
        margin = self.price * torch.exp(-self.discount * t) - lam - mu.mean / 2
        return alpha**2 / 2 - margin * x + self.volatility(x)

    def terminal_cost(self, x, mu, lam):
        return (x - mu.mean) ** 2 / 4

    def minimiser(self, t, x, p, mu, lam):
        return -p

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return mu.expect(self.volatility) + (lam - 0.3) ** 2 / 2

    def principal_terminal_cost(self, x, mu, lam):
        return mu.mean**2 / 2


class Adoption(smfg.FiniteGame):
    discount = 0.1
    types = 2
    price = 0.2

    states = ("old", "new")
    p0 = (0.9, 0.1)
    T, dt = 2.0, 0.25
    control_bounds = (0.0, 3.0)
    policy_bounds = (0.0, 2.0)
    unregulated_policy = 0.0

    def volatility(self, mu):
        return 0.2 + mu.mean[..., 1] / self.types

    def rates(self, t, x, alpha, mu, lam):
        return {("old", "new"): alpha[..., 0] * self.volatility(mu)}

    def running_cost(self, t, x, alpha, mu, lam):
        effort, subsidy = alpha[..., 0], lam[..., 0]
        fuel = self.price * torch.exp(-self.discount * t[..., 0])
        return effort**2 / 2 + x[..., 0] * (fuel - subsidy * effort)

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return mu.mean[..., 0] + lam[..., 0] ** 2 / 2


class Sales(smfg.Game):
    """A payment with a concave utility, and no minimiser."""

    payment, kappa, policy_dim = True, -1.0, 0
    T, dt, sigma = 1.0, 0.25, 0.5

    def drift(self, t, x, alpha, mu, lam):
        return alpha + 0.3 * mu.control_mean

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha**2 / 2

    def principal_terminal_cost(self, x, mu, lam):
        return -x

    def utility(self, xi):
        return 4 * torch.log1p(xi / 4)

    def inverse_utility(self, u):
        return 4 * torch.expm1(u / 4)


class Plane(smfg.Game):
    """Two dimensions, common noise, an initial law of its own, and every statistic of the population."""

    pull = (0.5, 1.0)
    T, dt, rho, x0 = 1.0, 0.5, 0.3, (0.0, 0.5)
    sigma = ((0.5, 0.1), (0.0, 0.4))
    control_dim, policy_dim = 2, 2

    @property
    def state_dim(self):
        return self.common_length("x0", "pull")

    def initial_state(self, normal):
        return self.x0 + torch.tanh(normal) / 2

    def statistics(self, mu):
        return torch.cat([mu.mean, mu.variance], -1)

    def drift(self, t, x, alpha, mu, lam):
        return alpha + self.pull * (mu.states.mean(-2, keepdim=True) - x)

    def running_cost(self, t, x, alpha, mu, lam):
        return (alpha**2 / 2 + (x - lam) ** 2 / 2).sum(-1)

    def minimiser(self, t, x, p, mu, lam):
        return -p

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return ((mu.controls**2).mean(-2, keepdim=True) + mu.variance + (lam - 0.5) ** 2).sum(-1)

    def principal_terminal_cost(self, x, mu, lam):
        return mu.share_below(level=0.0, weights=self.pull)
