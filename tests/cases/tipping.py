"""Only a large subsidy takes the mean past a threshold, so the principal's cost has two valleys."""

import torch

import stackelberg_mfg as smfg


class Tipping(smfg.Game):
    T, dt, sigma, x0, x0_std = 1.0, 0.05, 0.4, 0.0, 0.2

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha**2 / 2 + (mu.mean - lam) * x

    def minimiser(self, t, x, p, mu, lam):
        return -p

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return 0.02 * (lam - 0.3) ** 2

    def principal_terminal_cost(self, x, mu, lam):
        return -3 * torch.sigmoid(8 * (mu.mean - 1.2))
