"""An epidemic whose infection rate reads the contact level of the infected from `mu.controls`.

Call `solve(SeirdContacts())`. The best cost found is 8.36338.
"""

import stackelberg_mfg as smfg


class SeirdContacts(smfg.FiniteGame):
    """α is a contact level. The policy is the level advised to the infected (second) and to the rest."""

    states = ("S", "E", "I", "R", "D")
    p0 = (0.95, 0.03, 0.02, 0.0, 0.0)
    T = 60.0
    dt = 1.0
    policy_dim = 2
    policy_bounds = (0.0, 1.0)
    control_bounds = (0.0, 1.0)
    beta = 0.5
    conformity = 4.0
    illness = 1.0
    death = 50.0
    burden = 10.0

    def rates(self, t, x, alpha, mu, lam):
        infection = self.beta * alpha[..., 0] * mu.controls[..., 2, :] * mu.mean[..., 2]
        return {("S", "E"): infection, ("E", "I"): 0.25, ("I", "R"): 0.12, ("I", "D"): 0.005}

    def running_cost(self, t, x, alpha, mu, lam):
        advice = lam[..., 0] + x[..., 2] * (lam[..., 1] - lam[..., 0])
        return self.conformity / 2 * (alpha[..., 0] - advice) ** 2 + self.illness * x[..., 2]

    def terminal_cost(self, x, mu, lam):
        return self.death * x[..., 4]

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return self.burden * mu.mean[..., 2] ** 2 + ((1 - lam) ** 2).sum(-1) / 2
