"""The cybersecurity game of Kolokoltsov and Bensoussan, with other numbers and a subsidy for defence.

Call `solve(CyberSubsidy())`. The best cost found from five starts is 4.5132, to 1e-4. A local optimum
costs 4.8743, no subsidy 4.8792 and a flat 0.3 costs 4.6656.
"""

import stackelberg_mfg as smfg


class CyberSubsidy(smfg.FiniteGame):
    """Computers are defended or undefended, and infected or sound. α is the rate of switching defence."""

    states = ("DI", "DS", "UI", "US")
    p0 = (0.05, 0.25, 0.2, 0.5)
    T = 10.0
    dt = 0.25
    control_bounds = (0.0, 2.0)
    policy_bounds = (0.0, None)
    defence_cost = 0.4
    infection_cost = 0.5
    damage = 1.2

    def rates(self, t, x, alpha, mu, lam):
        switch, infected = alpha[..., 0], mu.mean[..., 0] + mu.mean[..., 2]
        switches = dict.fromkeys([("DI", "UI"), ("UI", "DI"), ("DS", "US"), ("US", "DS")], switch)
        attacks = {("DS", "DI"): 0.04 + 0.1 * infected, ("US", "UI"): 0.12 + 0.5 * infected}
        return switches | attacks | {("DI", "DS"): 0.6, ("UI", "US"): 0.4}

    def running_cost(self, t, x, alpha, mu, lam):
        defence = (self.defence_cost - lam[..., 0]) * (x[..., 0] + x[..., 1])
        return 0.2 * alpha[..., 0] ** 2 + defence + self.infection_cost * (x[..., 0] + x[..., 2])

    def principal_running_cost(self, t, x, alpha, mu, lam):
        subsidy = lam[..., 0]
        return self.damage * (x[..., 0] + x[..., 2]) + subsidy * (x[..., 0] + x[..., 1]) + subsidy**2 / 2
