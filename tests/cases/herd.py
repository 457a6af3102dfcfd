"""Agents want to end on the side where the others end, so one policy has three equilibria."""

import torch

import stackelberg_mfg as smfg


class Herd(smfg.Game):
    T, dt, sigma, x0, x0_std = 1.0, 0.05, 0.4, 0.0, 0.2
    herding = 4.0

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha**2 / 2 - lam * x

    def terminal_cost(self, x, mu, lam):
        return -self.herding * torch.tanh(mu.mean) * x

    def minimiser(self, t, x, p, mu, lam):
        return -p

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return lam**2 / 2

    def principal_terminal_cost(self, x, mu, lam):
        return 5 * (mu.mean - 0.3) ** 2
