"""MFGLib's left-right game, with the action as a logit. Crowding costs twice as much on the right.

Call `solve_equilibrium(TwoDoors(), 0.0)`. Exactly 2/3 go left, and the principal's cost is 2/3.
"""

import torch

import stackelberg_mfg as smfg


class TwoDoors(smfg.FiniteGame):
    """α is the logit of taking the left door. The policy is a toll on that door."""

    states = ("hall", "left", "right")
    p0 = (1.0, 0.0, 0.0)
    T = 1.0
    dt = 1.0
    crowding = (0.0, 1.0, 2.0)

    def rates(self, t, x, alpha, mu, lam):
        left = torch.sigmoid(alpha[..., 0])
        return {("hall", "left"): left, ("hall", "right"): 1 - left}

    def running_cost(self, t, x, alpha, mu, lam):
        return x[..., 0] * lam[..., 0] * torch.sigmoid(alpha[..., 0])

    def terminal_cost(self, x, mu, lam):
        return (x * self.crowding * mu.mean).sum(-1)

    def principal_terminal_cost(self, x, mu, lam):
        return self.terminal_cost(x, mu, lam)
