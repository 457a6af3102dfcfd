"""Games with several kinds of effort cost, each with its best control in closed form."""

import torch

from stackelberg_mfg import Game
from stackelberg_mfg.models.base import BaseGame


def without_minimiser(game_type):
    return type(game_type.__name__, (game_type,), {"minimiser": BaseGame.minimiser})


class Quadratic(Game):
    """Agents herd, and the principal pays for effort that lifts their mean."""

    T, dt = 2.0, 0.02
    x0, x0_std, sigma = 0.0, 0.3, 0.5

    def effort(self, t, x, alpha):
        return (alpha**2 / 2).sum(-1)

    def response(self, t, x, price):
        """The effort whose marginal cost is `price`."""
        return price

    def drift(self, t, x, alpha, mu, lam):
        return alpha + 0.5 * (mu.mean - x)

    def running_cost(self, t, x, alpha, mu, lam):
        return self.effort(t, x, alpha) + (x**2 / 2 - lam * alpha).sum(-1)

    def terminal_cost(self, x, mu, lam):
        return (x**2 / 2).sum(-1)

    def minimiser(self, t, x, p, mu, lam):
        return self.response(t, x, lam - p)

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return (lam**2 / 2 + (mu.mean - 0.5) ** 2).sum(-1)


class Bounded(Quadratic):
    control_bounds = (-0.4, 0.6)


class VaryingCurvature(Quadratic):
    def effort(self, t, x, alpha):
        return ((1 + t + x.tanh() ** 2) * alpha**2 / 2).sum(-1)

    def response(self, t, x, price):
        return price / (1 + t + x.tanh() ** 2)


class Quartic(Quadratic):
    def effort(self, t, x, alpha):
        return (alpha**2 / 2 + alpha**4 / 4).sum(-1)

    def response(self, t, x, price):
        return 2 / 3**0.5 * torch.sinh(torch.asinh(1.5 * 3**0.5 * price) / 3)


class BoundedQuartic(Quartic):
    control_bounds = (-0.4, 0.6)


class Cosh(Quadratic):
    def effort(self, t, x, alpha):
        return torch.cosh(alpha[..., 0])

    def response(self, t, x, price):
        return torch.asinh(price)


class Entropy(Quadratic):
    control_bounds = (1e-6, None)

    def effort(self, t, x, alpha):
        return (alpha * alpha.log() - alpha).sum(-1)

    def response(self, t, x, price):
        return price.exp()


class Barrier(Quadratic):
    """The slope of its cost has a second root, at a negative effort."""

    control_bounds = (1e-3, None)

    def effort(self, t, x, alpha):
        return (alpha**2 / 2 - 0.2 * torch.log(alpha)).sum(-1)

    def response(self, t, x, price):
        return (price + (price**2 + 0.8).sqrt()) / 2


class PureQuartic(Quadratic):
    def effort(self, t, x, alpha):
        return (alpha**4 / 4).sum(-1)

    def response(self, t, x, price):
        return price.sign() * price.abs() ** (1 / 3)


class Power(Quadratic):
    """Plain Newton steps swing from side to side of zero, where its curvature is infinite."""

    def effort(self, t, x, alpha):
        return (alpha.abs() ** 1.5 / 1.5).sum(-1)

    def response(self, t, x, price):
        return price * price.abs()


class Exponential(Quadratic):
    control_bounds = (0.0, 2.0)

    def effort(self, t, x, alpha):
        return (alpha.exp() - alpha).sum(-1)

    def response(self, t, x, price):
        return price.clamp_min(-0.5).log1p()


class Consumption(Quadratic):
    control_bounds = (0.01, 3.0)

    def effort(self, t, x, alpha):
        return (2 * alpha - 2 * alpha.sqrt()).sum(-1)

    def response(self, t, x, price):
        return (2 - price).clamp_min(0.1) ** -2


class Saturating(Quadratic):
    """Its marginal cost levels off, so plain Newton steps from afar overshoot ever more."""

    control_bounds = (-5.0, 5.0)

    def effort(self, t, x, alpha):
        return 2 * (1 + alpha**2).sqrt().sum(-1)

    def response(self, t, x, price):
        return price / (4 - price**2).clamp_min(1e-3).sqrt()


class Friction(Quadratic):
    """A proportional cost keeps many agents at the kink."""

    def effort(self, t, x, alpha):
        return (alpha**2 / 2 + 0.2 * alpha.abs()).sum(-1)

    def response(self, t, x, price):
        return price - price.clamp(-0.2, 0.2)


class MovingKink(Quadratic):
    control_bounds = (-1.0, 1.0)

    def effort(self, t, x, alpha):
        return (alpha**2 / 2 + 0.4 * (alpha - x).abs()).sum(-1)

    def response(self, t, x, price):
        return x.clamp(price - 0.4, price + 0.4)


class QuarticLater(Quartic):
    """Quadratic until t = 1, and so on any trial at the start."""

    def effort(self, t, x, alpha):
        return (alpha**2 / 2 + torch.where(t > 1, alpha**4 / 4, 0)).sum(-1)

    def response(self, t, x, price):
        return torch.where(t > 1, super().response(t, x, price), price)


class SteeperFarOut(Quadratic):
    """Quadratic up to an effort of 1, and so on any trial with small controls."""

    def effort(self, t, x, alpha):
        return (alpha**2 / 2 + (alpha - 1).clamp(min=0) ** 2).sum(-1)

    def response(self, t, x, price):
        return torch.where(price > 1, (price + 2) / 3, price)


class ThreeEfforts(Quadratic):
    x0, k = (0.0, 0.2, -0.2), (1.0, 2.0, 0.5)

    def effort(self, t, x, alpha):
        return (self.k * alpha.square()).sum(dim=-1) / 2

    def response(self, t, x, price):
        return price / self.k


class UnlikeEfforts(Quadratic):
    x0 = (0.0, 0.2)

    def effort(self, t, x, alpha):
        first, second = alpha.unbind(-1)
        return first**2 / 2 + torch.cosh(second)

    def response(self, t, x, price):
        return torch.stack([price[..., 0], price[..., 1].asinh()], -1)


class Substitutes(Quadratic):
    x0 = (0.0, 0.2)

    def effort(self, t, x, alpha):
        return (alpha @ alpha.new_tensor([[1.0, 0.5], [0.5, 1.0]]) * alpha).sum(-1) / 2

    def response(self, t, x, price):
        return (price - price.flip(-1) / 2) / 0.75


class BoundedSubstitutes(Substitutes):
    control_bounds = ([0.0, None], None)

    def response(self, t, x, price):
        first = super().response(t, x, price)[..., 0].clamp_min(0)
        return torch.stack([first, price[..., 1] - first / 2], -1)


class Crowded(Quadratic):
    """Effort is dearer when the others make it too."""

    def running_cost(self, t, x, alpha, mu, lam):
        return super().running_cost(t, x, alpha, mu, lam) + 0.3 * (alpha * mu.control_mean).sum(-1)

    def minimiser(self, t, x, p, mu, lam):
        return lam - p - 0.3 * mu.control_mean


QUADRATIC = [Quadratic, Bounded, VaryingCurvature, ThreeEfforts, Substitutes, BoundedSubstitutes, Crowded]
OTHERS = [Quartic, BoundedQuartic, Cosh, Entropy, Barrier, QuarticLater, SteeperFarOut, UnlikeEfforts]
OTHERS += [PureQuartic, Power, Exponential, Consumption, Saturating, Friction, MovingKink]
