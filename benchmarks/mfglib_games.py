"""Four of MFGLib's environments, written from their equations. Its T is our horizon less one."""

import itertools
from functools import cached_property

import torch

import stackelberg_mfg as smfg


class Beach(smfg.DiscreteGame):
    """Agents drift along a line of places toward a bar, to which distances are measured around a ring."""

    places = 4
    bar = 2
    horizon = 3
    steady = 0.5
    actions = ("left", "stay", "right")
    policy_dim = 0

    @property
    def states(self):
        return tuple(map(str, range(self.places)))

    @property
    def p0(self):
        return [1 / self.places] * self.places

    @cached_property
    def landing(self):
        """The law of the next place, shaped (action, place, next place)."""
        aim = torch.arange(self.places) + torch.arange(-1, 2)[:, None]
        at = torch.eye(self.places, dtype=torch.float64)
        noise = {-1: (1 - self.steady) / 2, 0: self.steady, 1: (1 - self.steady) / 2}
        return sum(chance * at[(aim + slip).clamp(0, self.places - 1)] for slip, chance in noise.items())

    @cached_property
    def moves(self):
        return (self.landing.sum(0).fill_diagonal_(0) > 0).nonzero().T

    def transition(self, t, x, alpha, mu, lam):
        here, there = self.moves
        return smfg.Jumps(here, there, (alpha[..., here, :] * self.landing[:, here, there].T).sum(-1))

    def running_cost(self, t, x, alpha, mu, lam):
        offset = (torch.arange(self.places) - self.bar).abs()
        crowd = mu.mean[..., 0, :] + 1e-20
        return offset.minimum(self.places - offset) + (1 - alpha[..., 1]) / self.places + crowd.log()


class Infection(smfg.DiscreteGame):
    """The susceptible either go out and risk infection, or pay to keep their distance."""

    states = ("susceptible", "infected")
    actions = ("go out", "keep distance")
    p0 = (0.4, 0.6)
    horizon = 51
    policy_dim = 0

    def transition(self, t, x, alpha, mu, lam):
        risk = 0.81 * mu.mean[..., 1] * alpha[..., 0]
        return {("susceptible", "infected"): risk, ("infected", "susceptible"): 0.3}

    def running_cost(self, t, x, alpha, mu, lam):
        return x[..., 1] + alpha[..., 1] / 2


class RockPaperScissors(smfg.DiscreteGame):
    """An action picks the next state, and each state pays by the shares of the other two."""

    states = ("undecided", "rock", "paper", "scissors")
    actions = ("rock", "paper", "scissors")
    p0 = (1.0, 0.0, 0.0, 0.0)
    horizon = 2
    policy_dim = 0
    rewards = ((0, 0, 0, 0), (0, 0, -1, 2), (0, 4, 0, -2), (0, -3, 6, 0))

    def transition(self, t, x, alpha, mu, lam):
        return torch.nn.functional.pad(alpha, (1, 0))

    def running_cost(self, t, x, alpha, mu, lam):
        return -(x * (mu.mean @ self.rewards.T)).sum(-1)


class Evacuation(smfg.DiscreteGame):
    """People avoid crowds on their way to the ground floor. Stairs start in two opposite corners."""

    floors = 5
    side = 10
    horizon = 4
    safety = 10.0
    actions = ("right", "left", "back", "forward", "down", "up")
    policy_dim = 0

    @cached_property
    def cells(self):
        return list(itertools.product(range(self.floors), range(self.side), range(self.side)))

    @cached_property
    def states(self):
        return tuple(map(str, self.cells))

    @property
    def p0(self):
        return [1 / len(self.cells)] * len(self.cells)

    @cached_property
    def moves(self):
        """The origin, the destination and the action of every move that is possible."""
        index, last, moves = {cell: i for i, cell in enumerate(self.cells)}, self.side - 1, []
        for (f, i, j), here in index.items():
            targets = [(f, i + 1, j), (f, i - 1, j), (f, i, j - 1), (f, i, j + 1)]
            targets += [(f - (i == j == 0), i, j), (f + (i == j == last), i, j)]
            moves += [(here, index[to], a) for a, to in enumerate(targets) if index.get(to, here) != here]
        return torch.tensor(moves).T

    def transition(self, t, x, alpha, mu, lam):
        here, there, action = self.moves
        return smfg.Jumps(here, there, alpha[..., here, action])

    def running_cost(self, t, x, alpha, mu, lam):
        safe = torch.arange(len(self.cells)) < self.side**2
        return mu.mean[..., 0, :].clamp_min(1e-20).log() - self.safety * safe
