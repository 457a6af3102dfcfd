"""Braess's network, with logit route choice at a low temperature and a toll on the shortcut.

Call `solve(BraessToll())`. The best cost is 7.80347, to 1e-5, with a toll near 0.448 after t = 0.
"""

import torch

import stackelberg_mfg as smfg


class BraessToll(smfg.FiniteGame):
    """Drivers review their route at rate one, and α holds the logits of their choice."""

    states = ("north", "south", "shortcut")
    p0 = (0.5, 0.3, 0.2)
    T = 5.0
    dt = 0.25
    control_dim = 3
    policy_bounds = (0.0, 1.0)
    temperature = 0.02
    toll_cost = 0.5

    def travel_time(self, x, mu):
        first, last = mu.mean[..., 0] + mu.mean[..., 2], mu.mean[..., 1] + mu.mean[..., 2]
        return x[..., 0] * (first + 1) + x[..., 1] * (1 + last) + x[..., 2] * (first + last)

    def rates(self, t, x, alpha, mu, lam):
        choice = torch.softmax(alpha, -1)
        return {(a, b): choice[..., j] for a in self.states for j, b in enumerate(self.states) if a != b}

    def running_cost(self, t, x, alpha, mu, lam):
        entropy = -(torch.softmax(alpha, -1) * torch.log_softmax(alpha, -1)).sum(-1)
        return self.travel_time(x, mu) + lam[..., 0] * x[..., 2] - self.temperature * entropy

    def minimiser(self, t, x, p, mu, lam):
        return -p / self.temperature

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return self.travel_time(x, mu) + self.toll_cost / 2 * lam[..., 0] ** 2
