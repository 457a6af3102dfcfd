"""A crowd on a ring is drawn to place 0, and its moves have an entropy weight of only 0.01.

Call `solve_equilibrium(ColdCrowd(), 0.2)`. The principal's cost is 6.89288, to 1e-5.
"""

import torch

import stackelberg_mfg as smfg


class ColdCrowd(smfg.FiniteGame):
    """α holds the logits of a step back, of staying and of a step on. The policy is a toll at place 0."""

    states = tuple(str(place) for place in range(12))
    p0 = (1 / 12,) * 12
    T = 10.0
    dt = 1.0
    control_dim = 3
    distance = tuple(min(place, 12 - place) / 6 for place in range(12))
    step_cost = (0.1, 0.0, 0.1)
    crowding = 3.0
    temperature = 0.01

    def rates(self, t, x, alpha, mu, lam):
        move, s = torch.softmax(alpha, -1), self.states
        return {(s[i], s[(i + k - 1) % 12]): move[..., k] for i in range(12) for k in (0, 2)}

    def running_cost(self, t, x, alpha, mu, lam):
        each = self.step_cost + self.temperature * torch.log_softmax(alpha, -1)
        moving = (torch.softmax(alpha, -1) * each).sum(-1)
        return moving + self.principal_running_cost(t, x, alpha, mu, lam) + lam[..., 0] * x[..., 0]

    def minimiser(self, t, x, p, mu, lam):
        jumps = torch.stack([(p * x.roll(k, -1)).sum(-1) for k in (-1, 0, 1)], -1)
        return -(jumps + self.step_cost) / self.temperature

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return (x * (self.distance + self.crowding * mu.mean)).sum(-1)
