"""A job search whose success is S-shaped in effort, so that no effort is a local minimum.

Call `solve_equilibrium(SShapedEffort(), 1.0)`. The principal's cost is 2.88660, to 1e-5.
"""

import stackelberg_mfg as smfg


class SShapedEffort(smfg.FiniteGame):
    """α is the effort of a job search. The policy is a benefit paid to those who are out of work."""

    states = ("searching", "employed")
    p0 = (0.8, 0.2)
    T = 4.0
    dt = 0.1
    control_bounds = (0.0, None)
    top_rate = 1.0
    crowding = 0.5
    layoffs = 0.1
    effort_cost = 3.0
    hardship = 10.0
    final_hardship = 12.0

    def rates(self, t, x, alpha, mu, lam):
        success = alpha[..., 0] ** 2 / (1 + alpha[..., 0] ** 2)
        hiring = self.top_rate * success / (1 + self.crowding * mu.mean[..., 0])
        return {("searching", "employed"): hiring, ("employed", "searching"): self.layoffs}

    def running_cost(self, t, x, alpha, mu, lam):
        return self.effort_cost * alpha[..., 0] + x[..., 0] * (self.hardship - lam[..., 0])

    def terminal_cost(self, x, mu, lam):
        return self.final_hardship * x[..., 0]

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return x[..., 0] * (1 + lam[..., 0])
