"""An epidemic with incubation and deaths. The regulator has only her guidelines, and no payment."""

import stackelberg_mfg as smfg

S, E, I, R, D = range(5)  # noqa: E741


class FiveStateEpidemic(smfg.FiniteGame):
    """The susceptible choose their contact α. The policy is the contact advised to them, and to the ill."""

    states = ("S", "E", "I", "R", "D")
    policy_dim = 2
    policy_bounds = (0.0, 1.0)
    control_bounds = (0.0, 1.0)
    unregulated_policy = (1.0, 1.0)

    T = 40.0
    dt = 0.4
    p0 = (0.9, 0.05, 0.05, 0.0, 0.0)
    beta = 0.35
    incubation = 0.3
    recovery = 0.1
    mortality = 0.005
    c_lambda = 10.0
    c_infected = 0.5
    c_death = 20.0
    infection_cost = 2.0
    death_cost = 20.0
    policy_weights = (0.5, 1.0)
    lambda_aim = (1.0, 0.7)

    def rates(self, t, x, alpha, mu, lam):
        return {
            ("S", "E"): self.beta * alpha[..., 0] * lam[..., 1] * mu.mean[..., I],
            ("E", "I"): self.incubation,
            ("I", "R"): self.recovery,
            ("I", "D"): self.mortality,
        }

    def running_cost(self, t, x, alpha, mu, lam):
        # The control moves only the susceptible, so all the others follow the advice at no cost.
        return self.c_lambda / 2 * (lam[..., 0] - alpha[..., 0]) ** 2 + self.c_infected * x[..., I]

    def terminal_cost(self, x, mu, lam):
        return self.c_death * x[..., D]

    def principal_running_cost(self, t, x, alpha, mu, lam):
        off_aim = (self.policy_weights / 2 * (lam - self.lambda_aim) ** 2).sum(-1)
        return self.infection_cost * mu.mean[..., I] ** 2 + off_aim

    def principal_terminal_cost(self, x, mu, lam):
        return self.death_cost * x[..., D]


if __name__ == "__main__":
    solution = smfg.solve(FiveStateEpidemic())
    print(solution.status, solution.summary()["principal_cost"])
    solution.plot("five_state_epidemic.png")
