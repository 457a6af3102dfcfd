"""Games with prices and stocks, and the answer of the linear one from its mean's equations."""

import numpy as np
import torch
from scipy.optimize import fsolve

import stackelberg_mfg as smfg


class Permits(smfg.Game):
    """Firms buy capacity, which pollutes. The principal sells λ of each good, and outsiders sell more as it
    gets dearer than the next good. She reaches the firms through the prices alone."""

    T = 1.0
    dt = 0.25
    sigma = 0.3
    x0_std = 0.2
    elasticity = 0.5
    harm = 0.8
    stock0 = 0.5
    # The units in which the game counts prices, demands, its stock and λ.
    money = 1.0
    lots = 1.0
    tons = 1.0
    quota = 1.0

    def drift(self, t, x, alpha, mu, lam):
        return alpha - 0.3 * x

    def running_cost(self, t, x, alpha, mu, lam):
        price, stock = mu.price / self.money, mu.stock / self.tons
        return (alpha**2 / 2 + price * alpha + (x - 3) ** 2 / 2 + self.harm * stock * x).sum(-1)

    def terminal_cost(self, x, mu, lam):
        return ((x - 2) ** 2 / 2 + self.harm * mu.stock / self.tons * x / 2).sum(-1)

    def minimiser(self, t, x, p, mu, lam):
        return -p - mu.price / self.money

    def excess_demand(self, t, x, alpha, mu, lam):
        price = mu.price / self.money
        return self.lots * (alpha - lam / self.quota - self.elasticity * (price - price.roll(1, -1) / 2))

    def initial_stock(self):
        return self.stock0 * self.tons

    def stock_drift(self, t, mu, lam):
        return self.tons * (mu.mean + mu.control_mean / 2).mean(-1, keepdim=True) - mu.stock / 2

    def principal_running_cost(self, t, x, alpha, mu, lam):
        prices = ((mu.price / self.money) ** 2).mean(-1, keepdim=True)
        return (mu.stock / self.tons) ** 2 / 2 + prices + (lam / self.quota) ** 2 / 2

    def principal_terminal_cost(self, x, mu, lam):
        return (mu.stock / self.tons) ** 2 / 2


def mean_paths(game, lam, x0=None, stock0=None):
    """Controls, prices, stocks and the terms whose squares make up the principal's cost, in units of one."""
    x0 = np.atleast_1d(np.asarray(game.x0 if x0 is None else x0, dtype=float))
    dates, dt = len(lam), game.dt

    def paths(unknowns):
        alpha, price = unknowns.reshape(2, dates, -1)
        x, stock = [x0], [game.stock0 if stock0 is None else stock0]
        for control in alpha:
            stock.append(stock[-1] + dt * ((x[-1] + control / 2).mean() - stock[-1] / 2))
            x.append(x[-1] + dt * (control - 0.3 * x[-1]))
        return alpha, price, np.array(x), np.array(stock)

    def conditions(unknowns):
        alpha, price, x, stock = paths(unknowns)
        p = [x[-1] - 2 + game.harm * stock[-1] / 2]
        for n in range(dates - 1, 0, -1):
            p.insert(0, p[0] * (1 - 0.3 * dt) + dt * (x[n] - 3 + game.harm * stock[n]))
        supply = lam[:, None] + game.elasticity * (price - np.roll(price, 1, -1) / 2)
        return np.ravel([alpha + price + np.array(p), alpha - supply])

    alpha, price, _, stock = paths(fsolve(conditions, np.zeros(2 * dates * len(x0)), xtol=1e-9))
    running = np.concatenate([stock[:-1], price.ravel() * (2 / len(x0)) ** 0.5, lam])
    return alpha, price, stock, np.append(running * dt**0.5, stock[-1]) / 2**0.5


def optimum(game):
    """Her policy, its cost and her gain, with the prices and the stocks."""
    none, *each = (mean_paths(game, lam)[3] for lam in np.eye(game.time_steps + 1, game.time_steps, -1))
    lam = np.linalg.lstsq((np.array(each) - none).T, -none)[0]
    _, price, stock, terms = mean_paths(game, lam)
    return lam, terms @ terms, none @ none - terms @ terms, price, stock


class Certificates(smfg.Game):
    """Firms make certificates or trade them, within a limit, and pay λ for each that they lack at T."""

    T = 1.0
    dt = 0.2
    sigma = 0.15
    x0 = 0.3
    x0_std = 0.2
    limit = 50.0
    control_dim = 2
    policy_bounds = (0.0, 20.0)

    @property
    def control_bounds(self):
        return [None, -self.limit], [None, self.limit]

    def drift(self, t, x, alpha, mu, lam):
        return 0.4 + alpha.sum(-1, keepdim=True)

    def running_cost(self, t, x, alpha, mu, lam):
        return 0.7 * (alpha**2).sum(-1, keepdim=True) + mu.price * alpha[..., 1:]

    def terminal_cost(self, x, mu, lam):
        return lam * (0.9 - x).clamp_min(0)

    def minimiser(self, t, x, p, mu, lam):
        return torch.cat([p, p + mu.price], -1) / -1.4

    def excess_demand(self, t, x, alpha, mu, lam):
        return alpha[..., 1]

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return 0.7 * (alpha**2).sum(-1) - 0.3 * alpha[..., 0]

    def principal_terminal_cost(self, x, mu, lam):
        return lam * (0.9 - x).clamp_min(0) / 2


class Retrofit(smfg.FiniteGame):
    """Dirty plants hire scarce fitters to become clean. The principal trains more fitters."""

    T = 2.0
    dt = 0.25
    states = ("dirty", "clean")
    p0 = (0.9, 0.1)
    control_bounds = (0.0, 3.0)
    policy_bounds = (0.0, 1.0)

    def rates(self, t, x, alpha, mu, lam):
        return {("dirty", "clean"): alpha[..., 0], ("clean", "dirty"): 0.1}

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha**2 / 2 + x[..., :1] * (mu.price * alpha + 1 + mu.stock)

    def terminal_cost(self, x, mu, lam):
        return x[..., :1] * mu.stock

    def excess_demand(self, t, x, alpha, mu, lam):
        return x[..., :1] * alpha - lam - mu.price / 4

    def initial_stock(self):
        return 0.2

    def stock_drift(self, t, mu, lam):
        return mu.mean[..., :1] - mu.stock / 2

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return mu.stock**2 + lam**2
