"""Games from a seed: kinks, waves, saturating drifts, non-linear statistics, bounds and strong coupling."""

import random

import torch

import stackelberg_mfg as smfg

SHAPES = {
    "square": lambda y: y**2 / 2,
    "kink": lambda y: torch.relu(-y),
    "vee": lambda y: y.abs(),
    "wave": lambda y: 0.4 * torch.cos(2.5 * y) + y**2 / 8,
    "step": lambda y: torch.sigmoid(-4 * y),
    "soft": lambda y: torch.sqrt(0.1 + y**2),
}
STATISTICS = {
    "mean": lambda mu: mu.mean,
    "tanh of the mean": lambda mu: torch.tanh(mu.mean),
    "mean of tanh": lambda mu: mu.expect(torch.tanh),
    "mean and variance": lambda mu: mu.mean + mu.variance / 2,
    "share above": lambda mu: 2 * mu.expect(lambda y: torch.sigmoid(3 * y)) - 1,
}
DRIFTS = {
    "linear": lambda x, alpha: alpha - 0.3 * x,
    "saturating in the state": lambda x, alpha: alpha - torch.tanh(2 * x) / 2,
    "waving": lambda x, alpha: alpha + 0.3 * torch.sin(2 * x),
    "saturating in the control": lambda x, alpha: 2 * torch.tanh(alpha / 2),
}


def generate(seed):
    """Six in ten are diffusions in one dimension, two are in two, and two have finitely many states."""
    draw, kind = random.Random(seed), seed % 5
    return _finite(draw) if kind == 4 else _diffusion(draw, 2 if kind == 3 else 1)


def _diffusion(draw, m):
    def pick(options):
        return draw.choice(sorted(options))

    running, terminal, statistic, flow = pick(SHAPES), pick(SHAPES), pick(STATISTICS), pick(DRIFTS)
    # Positive coupling is congestion. Negative coupling is herding, which may give several equilibria.
    coupling = draw.choice([draw.uniform(0.2, 1.5), draw.uniform(3, 10), -draw.uniform(0.3, 2.0)])
    impact = draw.choice([0.0, 0.0, draw.uniform(0.2, 1.0)])
    k, quota, aim = draw.uniform(0.5, 2), draw.uniform(-0.5, 1), draw.choice([-1, 1]) * draw.uniform(0.4, 1.5)
    weight, final, price = draw.uniform(0.2, 1.5), draw.uniform(0.5, 2.5), draw.uniform(0.1, 1.0)
    lever, goal = pick(["state", "control", "level"]), pick(["mean", "each agent", "path", "threshold"])
    turn = torch.tensor([[1.0, draw.uniform(-0.6, 0.6)], [draw.uniform(-0.6, 0.6), 1.0]])[:m, :m]
    supplies_minimiser = flow != "saturating in the control" and draw.random() < 0.7

    class Generated(smfg.Game):
        T, dt = 1.0, 0.05 if m == 1 else 0.1
        sigma = draw.uniform(0.25, 0.8)
        x0 = tuple(draw.uniform(-0.5, 0.5) for _ in range(m))
        x0_std = draw.choice([0.0, 0.2, 0.4])
        control_bounds = draw.choice([None, None, (-1.0, 1.0), (-0.5, 2.0)])
        policy_bounds = draw.choice([None, None, (-1.0, 1.0), (0.0, 3.0) if aim > 0 else (-3.0, 0.0)])

        def drift(self, t, x, alpha, mu, lam):
            return DRIFTS[flow](x, alpha)

        def running_cost(self, t, x, alpha, mu, lam):
            effort = k / 2 * alpha**2 + (impact * mu.control_mean * alpha if impact else 0)
            place = (
                weight * SHAPES[running](x @ turn.to(x) - quota) + coupling * STATISTICS[statistic](mu) * x
            )
            reward = {"state": x, "control": alpha, "level": 2 * torch.tanh(x)}[lever]
            return (effort + place - lam * reward).sum(-1)

        def terminal_cost(self, x, mu, lam):
            return final * SHAPES[terminal](x @ turn.to(x) - quota).sum(-1)

        if supplies_minimiser:

            def minimiser(self, t, x, p, mu, lam):
                return (
                    (lam if lever == "control" else 0) - p - (impact * mu.control_mean if impact else 0)
                ) / k

        def principal_running_cost(self, t, x, alpha, mu, lam):
            off_path = (mu.mean - aim * torch.sin(torch.pi * t / self.T)) ** 2
            return price / 2 * lam[..., 0] ** 2 + (4 * off_path.sum(-1) if goal == "path" else 0)

        def principal_terminal_cost(self, x, mu, lam):
            cost = {
                "mean": 2 * (mu.mean - aim) ** 2,
                "each agent": 2 * (x - aim).abs(),
                "path": 0 * x,
                "threshold": -2 * torch.sigmoid(5 * (mu.mean - aim) * (1 if aim > 0 else -1)),
            }
            return cost[goal].sum(-1)

    Generated.__doc__ = (
        f"{m}-d; costs {running} and {terminal}; drift {flow}; coupling {coupling:.1f} through the "
        f"{statistic}; price impact {impact:.1f}; rewards the {lever}; goal: {goal}"
    )
    return Generated()


def _finite(draw):
    count = draw.randint(2, 8)
    names = tuple(f"s{i}" for i in range(count))
    levels = torch.tensor([draw.uniform(0, 1.5) for _ in names])
    harm = torch.tensor([draw.uniform(0, 3) for _ in names])
    subsidised = int(harm.argmin())
    coupling = draw.choice([draw.uniform(0.2, 2), draw.uniform(5, 20), -draw.uniform(0.3, 2.0)])
    contagion, k, price = (
        draw.choice([0.0, draw.uniform(0.3, 1.0)]),
        draw.uniform(0.3, 2),
        draw.uniform(0.2, 2),
    )
    effort = draw.choice(["linear", "saturating", "s-shaped", "logit"])
    temperature = draw.choice([0.02, 0.1, 0.5])
    shares = [draw.uniform(0.1, 1) for _ in names]

    class Generated(smfg.FiniteGame):
        states, p0 = names, tuple(share / sum(shares) for share in shares)
        T, dt, control_dim = 3.0, 0.15, 2
        control_bounds = None if effort == "logit" else (0.0, 2.0)
        policy_bounds = draw.choice([None, (0.0, None), (0.0, 2.0)])

        def rates(self, t, x, alpha, mu, lam):
            speed = {
                "linear": alpha,
                "saturating": 2 * alpha / (1 + alpha.abs()),
                "s-shaped": 2 * alpha**2 / (1 + alpha**2),
                "logit": torch.sigmoid(alpha),
            }[effort]
            rates = {}
            for i in range(count - 1):
                rates[names[i], names[i + 1]] = speed[..., 0] + contagion * mu.mean[..., i + 1]
                rates[names[i + 1], names[i]] = speed[..., 1] + 0.1
            return rates

        def running_cost(self, t, x, alpha, mu, lam):
            if effort == "logit":
                chosen, declined = (
                    torch.nn.functional.logsigmoid(alpha),
                    torch.nn.functional.logsigmoid(-alpha),
                )
                own = chosen.exp() * (0.1 + temperature * chosen) + declined.exp() * temperature * declined
            else:
                own = k / 3 * alpha if effort == "s-shaped" else k / 2 * alpha**2
            return (
                own.sum(-1)
                + (x * (levels.to(x) + coupling * mu.mean)).sum(-1)
                - lam[..., 0] * x[..., subsidised]
            )

        def principal_running_cost(self, t, x, alpha, mu, lam):
            return (x * harm.to(x)).sum(-1) + price / 2 * lam[..., 0] ** 2

    Generated.__doc__ = f"{count} states; {effort} effort; coupling {coupling:.1f}; contagion {contagion:.1f}"
    return Generated()
