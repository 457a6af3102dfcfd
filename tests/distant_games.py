"""One-dimensional games that hide something far away, laid along a direction w of a larger space."""

import torch

import stackelberg_mfg as smfg


class Along(smfg.Game):
    T, dt, sigma, x0, x0_std = 1.0, 0.1, 0.4, [0.0] * 3, 0.2

    def along(self, x):
        w = torch.cos(1.7 * torch.arange(x.shape[-1]).to(x) + 0.3)
        return x @ w / w.norm()

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha.square().sum(-1) / 2 - lam[..., 0] * self.along(x)

    def minimiser(self, t, x, p, mu, lam):
        return -p

    def principal_terminal_cost(self, x, mu, lam):
        return self.along(x)


class Herd(Along):
    """Without a policy, the final mean m solves m = herding · tanh(m)."""

    herding = 4.0

    def terminal_cost(self, x, mu, lam):
        return -self.herding * torch.tanh(self.along(mu.mean)) * self.along(x)


class Tipping(Along):
    """A flat λ = 4.5 costs about −2.4, and the valley near λ = 0.3 about nothing."""

    def running_cost(self, t, x, alpha, mu, lam):
        return super().running_cost(t, x, alpha, mu, lam) + self.along(mu.mean) * self.along(x)

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return 0.02 * (lam - 0.3) ** 2

    def principal_terminal_cost(self, x, mu, lam):
        return -3 * torch.sigmoid(8 * (self.along(mu.mean) - 1.2))


class Breakthrough(Along):
    """Effort of 4 costs the principal 8, and earns her 14. Effort of 0.3 is a local optimum."""

    x0, payment, policy_dim = 0.0, True, 0

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha**2 / 2

    def principal_terminal_cost(self, x, mu, lam):
        return -0.3 * x - 14 * torch.sigmoid(6 * (mu.mean - 3.5))


class FarPrize(Along):
    """Heading for the far prize costs an agent about −7.2, and for the near one −0.9."""

    sigma, x0_std, prize = 0.3, 0.1, 12.0

    def terminal_cost(self, x, mu, lam):
        y = self.along(x)
        return -torch.exp(-2 * (y - 0.3) ** 2) - self.prize * torch.exp(-4 * (y - 3) ** 2)


class Ridge(Along):
    sigma, x0, x0_std = 1.0, [0.0] * 10, 0.0

    def terminal_cost(self, x, mu, lam):
        return torch.cos(2 * self.along(x) + 0.5)


class Kink(Ridge):
    def terminal_cost(self, x, mu, lam):
        return 2 * torch.relu(0.5 - self.along(x))


class QuietHerd(Along):
    """Nobody follows a small lead, so the middle is stable. The others lie near ±5, thirteen spreads away."""

    x0 = [0.0] * 6

    def terminal_cost(self, x, mu, lam):
        return -5 * torch.tanh((self.along(mu.mean) / 2) ** 3) * self.along(x)


class TwoEfforts(Along):
    """A hard regime of effort, near 9, is cheap. The minimiser knows only the easy one."""

    x0, payment, policy_dim = 0.0, True, 0

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha**2 / 2 - 40 * torch.exp(-4 * (alpha - 9) ** 2)

    def principal_terminal_cost(self, x, mu, lam):
        return -x


class Mine(Along):
    """Agents earn all the while that they are in a ball, far from where they start."""

    sigma, x0_std = 0.2, 0.1

    def running_cost(self, t, x, alpha, mu, lam):
        ball = torch.exp(-3 * (x - x.new_tensor([1.5, -1.5, 1.0])).square().sum(-1))
        return super().running_cost(t, x, alpha, mu, lam) + x.square().sum(-1) / 2 - 30 * ball


class Appointment(Along):
    """A prize is paid to those who are near y = 1.6 on one date. It stays put, or `moves` with the crowd."""

    x0, sigma, x0_std, rho, moves = 0.0, 0.3, 0.1, 0.5, 0.0

    def running_cost(self, t, x, alpha, mu, lam):
        y = self.along(x - self.moves * mu.mean)
        prize = 60 * ((t[..., 0] - 0.4).abs() < 0.01) * torch.exp(-12 * (y - 1.6) ** 2)
        return super().running_cost(t, x, alpha, mu, lam) - prize

    def terminal_cost(self, x, mu, lam):
        return self.along(x - self.moves * mu.mean) ** 2 / 2
