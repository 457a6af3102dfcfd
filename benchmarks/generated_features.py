"""The features of docs/features.md, each as a function that adds it to a generated game's class."""

import random

import torch

import stackelberg_mfg as smfg

_NUMERICAL_MINIMISER = smfg.Game.minimiser


def state_volatility(base, draw):
    slope = draw.uniform(-0.5, 0.5)

    class Game(base):
        def volatility(self, t, x, alpha, mu, lam):
            return self.sigma * (1 + slope * torch.tanh(x - mu.mean * t))

    return Game


def control_volatility(base, draw):
    strain = draw.uniform(0.1, 0.5)

    class Game(base):
        minimiser = _NUMERICAL_MINIMISER

        def volatility(self, t, x, alpha, mu, lam):
            return self.sigma * (1 + strain * torch.tanh(alpha))

    return Game


def one_noise(base, draw):
    loadings = [[base.sigma], [draw.choice([0.0, base.sigma / 2])]][: len(base.x0)]

    class Game(base):
        sigma, x0_std = loadings, 0.3

    return Game


def state_bounds(base, draw):
    kind, room = draw.choice([smfg.Clipped, smfg.Absorbing]), draw.uniform(0.5, 1.0)

    class Game(base):
        state_bounds = kind([start - room for start in base.x0], None)

        def initial_state(self, normal):
            return self.x0 + self.x0_std * torch.tanh(normal)

    return Game


def moving_control_bounds(base, draw):
    reach = draw.uniform(0.5, 1.5)

    class Game(base):
        def control_bounds(self, t, x, mu, lam):
            return -reach * (1 + torch.tanh(x) / 2), reach + torch.sigmoid(mu.mean - x)

    return Game


def types(base, draw):
    first, liking = draw.uniform(0.15, 0.85), [draw.uniform(-0.6, 0), draw.uniform(0, 0.6)]

    class Game(base):
        shares, taste = (first, 1 - first), tuple(liking)
        types = smfg.Types("shares", by_type=("taste",))

        def running_cost(self, t, x, alpha, mu, lam):
            return super().running_cost(t, x, alpha, mu, lam) + (self.taste * x[..., :1])[..., 0]

    return Game


def price(base, draw):
    elasticity = draw.uniform(0.5, 2)

    class Game(base):
        minimiser = _NUMERICAL_MINIMISER

        def excess_demand(self, t, x, alpha, mu, lam):
            return alpha[..., :1] - elasticity * mu.price

        def running_cost(self, t, x, alpha, mu, lam):
            return super().running_cost(t, x, alpha, mu, lam) + (mu.price * alpha[..., :1])[..., 0]

    return Game


def stock(base, draw):
    harm, decay = draw.uniform(0.3, 1.5), draw.uniform(0, 1)

    class Game(base):
        def initial_stock(self):
            return 0.5

        def stock_drift(self, t, mu, lam):
            return mu.mean[..., :1] - decay * mu.stock

        def running_cost(self, t, x, alpha, mu, lam):
            return super().running_cost(t, x, alpha, mu, lam) + harm * (mu.stock * x[..., :1])[..., 0]

    return Game


def discounting(base, draw):
    class Game(base):
        discounting = smfg.Discounting(draw.uniform(0, 1), draw.uniform(0, 0.5))

    return Game


def risk(base, draw):
    class Game(base):
        risk = smfg.RiskSensitive(draw.uniform(0.1, 0.5))

    return Game


def density(base, draw):
    crowding, bandwidth = draw.uniform(0.2, 1), draw.uniform(0.2, 0.5)

    class Game(base):
        def running_cost(self, t, x, alpha, mu, lam):
            return super().running_cost(t, x, alpha, mu, lam) + crowding * mu.density(x, bandwidth)[..., 0]

    return Game


_OF_ANY_GAME = ((types,), (discounting,))
# A game gets at most one feature of each group.
_OF_DIFFUSIONS = (
    *_OF_ANY_GAME,
    (state_volatility, control_volatility, one_noise),
    (state_bounds,),
    (moving_control_bounds,),
    (price,),
    (stock,),
    (risk,),
    (density,),
)


def with_features(game, seed):
    """The same game with one or two features."""
    draw, cls = random.Random(f"features {seed}"), type(game)
    groups = draw.sample(_OF_DIFFUSIONS if isinstance(game, smfg.Game) else _OF_ANY_GAME, draw.choice([1, 2]))
    features = [draw.choice(group) for group in groups]
    for feature in features:
        cls = feature(cls, draw)
    cls.__doc__ = f"{type(game).__doc__}; with {' and '.join(feature.__name__ for feature in features)}"
    return cls()
