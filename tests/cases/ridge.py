"""A value that waves along one direction w of m dimensions. For every m it is one problem in w·X."""

import torch

import stackelberg_mfg as smfg


class Ridge(smfg.Game):
    T, dt, sigma, x0 = 1.0, 0.05, 1.0, (0.0,) * 10

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha.square().sum(-1) / 2

    def terminal_cost(self, x, mu, lam):
        w = torch.cos(1.7 * torch.arange(x.shape[-1]).to(x) + 0.3)
        return torch.cos(2 * (x @ w) / w.norm() + 0.5)

    def minimiser(self, t, x, p, mu, lam):
        return -p

    principal_running_cost, principal_terminal_cost = running_cost, terminal_cost
