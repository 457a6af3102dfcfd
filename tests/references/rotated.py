"""A game in one dimension, and the same game hidden along a slanted direction of many."""

import torch

import stackelberg_mfg as smfg


class RotatedQuota(smfg.Game):
    """Firms pay a fine on any shortfall of w·X from a quota, and crowd each other through E tanh(w·X).

    Nothing rewards effort across w, and the noise is the same in all directions. So w·X is the same game
    for every length of `x0`, and a grid in one dimension gives its truth.
    """

    T, dt, sigma, x0, x0_std = 1.0, 0.05, 0.4, [0.0] * 10, 0.3
    quota, aim = 0.8, 1.3

    def along(self, x):
        w = torch.cos(1.7 * torch.arange(x.shape[-1]).to(x) + 0.3)
        return x @ (w / w.norm())[:, None]

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def running_cost(self, t, x, alpha, mu, lam):
        crowding = mu.expect(lambda y: torch.tanh(self.along(y)))
        return alpha.square().sum(-1, keepdim=True) / 2 + (crowding - lam) * self.along(x)

    def terminal_cost(self, x, mu, lam):
        return 2 * torch.relu(self.quota - self.along(x))

    def minimiser(self, t, x, p, mu, lam):
        return -p

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return lam**2 / 4

    def principal_terminal_cost(self, x, mu, lam):
        return 2 * (self.along(mu.mean) - self.aim) ** 2
