"""A job search slowed by the average effort, which is written as `mu.controls.mean(-2)`.

Call `solve_equilibrium(UnweightedControls(), 0.5)`. With the average over agents the cost is 0.80221,
to 1e-5.
"""

import stackelberg_mfg as smfg


class UnweightedControls(smfg.FiniteGame):
    """α is the rate of sending applications. The policy is a benefit paid to those who are out of work."""

    states = ("searching", "employed")
    p0 = (0.2, 0.8)
    T = 5.0
    dt = 0.1
    control_bounds = (0.0, 5.0)
    crowding = 2.0
    layoffs = 0.1
    hardship = 2.0

    def rates(self, t, x, alpha, mu, lam):
        hiring = alpha[..., 0] / (1 + self.crowding * mu.controls.mean(-2))
        return {("searching", "employed"): hiring, ("employed", "searching"): self.layoffs}

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha[..., 0] ** 2 / 2 + x[..., 0] * (self.hardship - lam[..., 0])

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return x[..., 0] * (1 + lam[..., 0])
