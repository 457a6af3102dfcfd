"""A small prize lies near the start, and a large one ten standard deviations away."""

import torch

import stackelberg_mfg as smfg


class FarPrize(smfg.Game):
    T, dt, sigma, x0, x0_std = 1.0, 0.05, 0.3, 0.0, 0.1

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha**2 / 2 + lam * x

    def terminal_cost(self, x, mu, lam):
        return -torch.exp(-2 * (x - 0.3) ** 2) - 12 * torch.exp(-4 * (x - 3) ** 2)

    def minimiser(self, t, x, p, mu, lam):
        return -p

    def principal_terminal_cost(self, x, mu, lam):
        return x
