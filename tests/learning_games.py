"""Games that fixed features cannot solve, and their answers."""

import numpy as np
import torch

import stackelberg_mfg as smfg
from stackelberg_mfg.models import Contract

# Han, Jentzen and E, arXiv 1707.02568.
HUNDRED_COST = 4.5901


def along(x):
    """w·x, for a unit vector w that follows no axis."""
    w = torch.cos(1.7 * torch.arange(x.shape[-1]).to(x) + 0.3)
    return x @ (w / w.norm())[:, None]


class _Steered(smfg.Game):
    T, dt = 1.0, 0.05

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha.square().sum(-1) / 2

    def minimiser(self, t, x, p, mu, lam):
        return -p

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return self.running_cost(t, x, alpha, mu, lam)

    def principal_terminal_cost(self, x, mu, lam):
        return self.terminal_cost(x, mu, lam)


class Ridge(_Steered):
    """A value that waves along w. For every length of `x0` it is the same problem in w·X."""

    sigma, x0 = 1.0, [0.0] * 10

    def terminal_cost(self, x, mu, lam):
        return torch.cos(2 * along(x) + 0.5)


class PaidRidge(Ridge):
    """The wave is the principal's cost alone. She pays for the effort, so her best cost is `Ridge`'s."""

    payment, policy_dim = True, 0

    def terminal_cost(self, x, mu, lam):
        return 0 * x[..., 0]

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return 0 * x[..., 0]

    def principal_terminal_cost(self, x, mu, lam):
        return super().terminal_cost(x, mu, lam)


def ridge_by_grid(dt):
    """The cost from zero, the nodes, and the best control along w on each date and node."""
    y = np.linspace(-7, 7, 701)
    kernel = np.exp(-((y - y[:, None]) ** 2) / (2 * dt))
    kernel /= kernel.sum(1, keepdims=True)
    value, controls = np.cos(2 * y + 0.5), []
    for _ in range(round(1 / dt)):
        ahead, alpha = kernel @ value, 0 * y
        slope = np.gradient(ahead, y)
        for _ in range(60):
            alpha = (alpha - np.interp(y + alpha * dt, y, slope)) / 2
        value = alpha**2 / 2 * dt + np.interp(y + alpha * dt, y, ahead)
        controls.insert(0, alpha)
    return float(np.interp(0, y, value)), y, np.array(controls)


class Hundred(_Steered):
    """The usual benchmark of deep BSDE solvers."""

    sigma, x0 = 2**0.5, [0.0] * 100

    def drift(self, t, x, alpha, mu, lam):
        return 2 * alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha.square().sum(-1)

    def terminal_cost(self, x, mu, lam):
        return torch.log((1 + x.square().sum(-1)) / 2)


class Shortfall(_Steered):
    """Firms pay a fine on any shortfall from a quota. With dt = 0.05 the best cost is 0.5328."""

    sigma, x0, x0_std = 0.3, 0.0, 0.3

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha**2 / 2 + (mu.mean / 2 - lam) * x

    def terminal_cost(self, x, mu, lam):
        return 2 * torch.relu(1 - x)

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return lam**2 / 2

    def principal_terminal_cost(self, x, mu, lam):
        return 2 * (mu.mean - 1.5) ** 2


class RotatedQuota(_Steered):
    """Firms pay a fine on any shortfall of w·X from a quota, and crowd each other through E tanh(w·X).

    Nothing rewards effort across w, and the noise is the same in all directions. So w·X is the same game
    for every length of `x0`, and a grid in one dimension gives its truth.
    """

    sigma, x0, x0_std = 0.4, [0.0] * 10, 0.3
    quota, aim = 0.8, 1.3

    def running_cost(self, t, x, alpha, mu, lam):
        crowding = mu.expect(lambda y: torch.tanh(along(y)))
        return alpha.square().sum(-1, keepdim=True) / 2 + (crowding - lam) * along(x)

    def terminal_cost(self, x, mu, lam):
        return 2 * torch.relu(self.quota - along(x))

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return lam**2 / 4

    def principal_terminal_cost(self, x, mu, lam):
        return 2 * (along(mu.mean) - self.aim) ** 2


class ConcaveContract(Contract):
    r = 0.25

    def utility(self, xi):
        return torch.log1p(self.r * xi) / self.r

    def inverse_utility(self, u):
        return torch.expm1(self.r * u) / self.r


def missed_share(game_in_one_dimension, policy):
    """How much of the principal's gain over no policy this one misses, by dynamic programming."""
    best = smfg.solve(game_in_one_dimension, solver="bellman").principal_cost
    own, unregulated = (
        smfg.solve_equilibrium(game_in_one_dimension, rule, solver="bellman").principal_cost
        for rule in (policy, 0.0)
    )
    return (own - best) / (unregulated - best)
