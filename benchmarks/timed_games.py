"""Systemic risk with another cost of effort, and without a minimiser."""

import torch

from stackelberg_mfg import Game
from stackelberg_mfg.models import SystemicRisk


class Quartic(SystemicRisk):
    def running_cost(self, t, x, alpha, mu, lam):
        return super().running_cost(t, x, alpha, mu, lam) + (alpha**4 / 4).sum(-1)

    def minimiser(self, t, x, p, mu, lam):
        """The real root of α + α³ = λ(X̄ − x) − p."""
        return 2 / 3**0.5 * torch.sinh(torch.asinh(1.5 * 3**0.5 * (lam * (mu.mean - x) - p)) / 3)


class QuarticWithoutMinimiser(Quartic):
    minimiser = Game.minimiser


class WithoutMinimiser(SystemicRisk):
    minimiser = Game.minimiser
