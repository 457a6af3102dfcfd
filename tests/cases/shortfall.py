"""Firms pay a fine on any shortfall from a quota, so their terminal cost has a kink."""

import torch

import stackelberg_mfg as smfg


class Shortfall(smfg.Game):
    T, dt, sigma, x0, x0_std = 1.0, 0.05, 0.3, 0.0, 0.3

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha**2 / 2 + (mu.mean / 2 - lam) * x

    def terminal_cost(self, x, mu, lam):
        return 2 * torch.relu(1 - x)

    def minimiser(self, t, x, p, mu, lam):
        return -p

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return lam**2 / 2

    def principal_terminal_cost(self, x, mu, lam):
        return 2 * (mu.mean - 1.5) ** 2
