"""Games with singular, varying or no noise, or with bounds, and their answers by other means."""

import numpy as np
import torch

from stackelberg_mfg import Absorbing, Clipped, Game


class Trader(Game):
    """No noise of any kind. All agents sell the same inventory."""

    T, dt, sigma, x0 = 1.0, 0.125, 0.0, 2.0
    k, aversion, impact, closing = 0.25, 1.0, 1.0, 2.0

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return self.k * alpha**2 + self.aversion * x**2 - self.impact * mu.control_mean * x - lam * alpha

    def minimiser(self, t, x, p, mu, lam):
        return (lam - p) / (2 * self.k)

    def terminal_cost(self, x, mu, lam):
        return self.closing * x**2

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return mu.control_mean**2 + lam**2 / 4

    def principal_terminal_cost(self, x, mu, lam):
        return 2 * x**2

    def conditions(self, steps):
        """An agent's are own @ α + start × x − crowd @ ᾱ = λ, over so many last steps."""
        before, ones = np.tri(steps, k=-1) * self.dt, np.ones(steps)
        own = 2 * (self.k * np.eye(steps) + self.aversion * before.T @ before + self.closing * self.dt)
        return own, 2 * (self.aversion * before.T @ ones + self.closing), self.impact * before.T

    def optimum(self):
        """The principal's cost, her policy and the agents' rates, by least squares."""
        steps = self.time_steps
        own, start, crowd = self.conditions(steps)
        gain = np.linalg.inv(own - crowd)
        free, root = -gain @ start * self.x0, self.dt**0.5
        rows = np.vstack([root * gain, root * np.eye(steps) / 2, 2**0.5 * self.dt * gain.sum(0)])
        offsets = np.r_[root * free, np.zeros(steps), 2**0.5 * (self.x0 + self.dt * free.sum())]
        policy, (cost,), *_ = np.linalg.lstsq(rows, -offsets)
        return cost, policy, free + gain @ policy

    def best_rate(self, date, x, policy, rates):
        own, start, crowd = self.conditions(self.time_steps - date)
        return np.linalg.solve(own, policy[date:] + crowd @ rates[date:] - start * x)[0]


class Geometric(Game, policy="constant"):
    """Linear-quadratic, with a volatility that is linear in the state and perhaps in the control."""

    T, dt, x0_std = 1.0, 0.125, 0.2
    base, by_state, by_control, impact = 0.1, 0.4, 0.0, 0.5

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def volatility(self, t, x, alpha, mu, lam):
        return self.base * (1 + t) + self.by_state * x + self.by_control * alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha**2 / 2 + x**2 / 2 + (lam - 2 + self.impact * mu.mean) * x

    def terminal_cost(self, x, mu, lam):
        return x**2 / 2

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return x**2 + lam**2 / 2

    def exact(self, lam):
        """The principal's cost, and the control's slope and level on each date: by Riccati's equation."""
        dt, steps, b, c = self.dt, self.time_steps, self.by_state, self.by_control
        means, bases = np.ones(steps), self.base * (1 + dt * np.arange(steps))
        for _ in range(60):
            curvature, slope, rules = 1.0, 0.0, []
            for mean, a in zip(means[::-1], bases[::-1], strict=True):
                stiffness, cross = 1 + curvature * (dt + c**2), curvature * (1 + b * c)
                gain, level = -cross / stiffness, -(slope + curvature * a * c) / stiffness
                slope += dt * (lam - 2 + self.impact * mean + curvature * a * b + cross * level)
                curvature += dt * (1 + curvature * b**2 + cross * gain)
                rules.insert(0, (gain, level))
            mean, variance, cost = self.x0, self.x0_std**2, 0.0
            for date, (gain, level) in enumerate(rules):
                means[date], cost = mean, cost + dt * (mean**2 + variance + lam**2 / 2)
                noise = (bases[date] + b * mean + c * (gain * mean + level)) ** 2 + (
                    b + c * gain
                ) ** 2 * variance
                mean, variance = (
                    mean + dt * (gain * mean + level),
                    (1 + dt * gain) ** 2 * variance + dt * noise,
                )
        return cost, np.array(rules)


class Merton(Game):
    """Investors choose the shares of their wealth in stocks, whose noises may be correlated."""

    T, dt, x0_std, aversion = 1.0, 0.125, 0.1, 2.0
    excess, loadings = [0.08], [[0.25]]
    state_dim, policy_dim = 1, 0

    @property
    def control_dim(self):
        return len(self.excess)

    def drift(self, t, x, alpha, mu, lam):
        return x * (alpha * self.excess).sum(-1, keepdim=True)

    def volatility(self, t, x, alpha, mu, lam):
        return (x * (alpha @ self.loadings))[..., None, :]

    def running_cost(self, t, x, alpha, mu, lam):
        return 0 * x

    def terminal_cost(self, x, mu, lam):
        """Continued by a parabola below a wealth that nobody comes near."""
        above, below, gamma = x.clamp_min(0.2), (x - 0.2).clamp_max(0), self.aversion
        return above ** (1 - gamma) / (gamma - 1) - below * 0.2**-gamma * (1 - gamma * below / 0.4)

    def best_shares(self):
        """Merton's direction, at the size that is best for one normal step."""
        excess, loadings = self.excess.double().numpy(), self.loadings.double().numpy()
        direction = np.linalg.solve(loadings @ loadings.T, excess) / self.aversion
        nodes, weights = np.polynomial.hermite_e.hermegauss(9)
        returns = direction @ excess * self.dt + np.linalg.norm(direction @ loadings) * self.dt**0.5 * nodes
        sizes = np.linspace(0.8, 1.2, 801)
        costs = (1 + sizes[:, None] * returns) ** (1 - self.aversion) @ weights / (self.aversion - 1)
        return direction * sizes[costs.argmin()]


class Reservoir(Game, policy="constant"):
    """Agents draw on a store, and the principal taxes that. Further components are a side problem."""

    T, dt, sigma, x0, x0_std, prize = 1.0, 0.2, 0.4, 0.4, 0.1, 0.3
    state_bounds = Clipped(0, None)

    def drift(self, t, x, alpha, mu, lam):
        return -alpha

    def running_cost(self, t, x, alpha, mu, lam):
        draw, crowd = alpha[..., :1], mu.mean[..., :1]
        return alpha.square().sum(-1, keepdim=True) - draw * (1 - lam - crowd / 2) - x[..., :1]

    def minimiser(self, t, x, p, mu, lam):
        margin = 1 - lam - mu.mean[..., :1] / 2
        return (p + margin * (torch.arange(self.state_dim) == 0)) / 2

    def terminal_cost(self, x, mu, lam):
        return -self.prize * x[..., 0] + x[..., 1:].square().sum(-1) / 2

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return (alpha[..., :1] - mu.variance[..., :1]) ** 2 + (lam - 0.5) ** 2 / 4

    def principal_terminal_cost(self, x, mu, lam):
        return mu.share_below(0.2, torch.eye(self.state_dim)[0])


class Ruin(Reservoir):
    state_bounds = Absorbing(0, None)
