"""Finitely many states. The motion holds the probability of each jump, and whoever does not jump stays."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.bellman.nodes.space import Array, Space, Transition
from stackelberg_mfg.equations.jumps import Jumps, jumps_of
from stackelberg_mfg.equations.population import Population, StateShares
from stackelberg_mfg.equations.view import name_of
from stackelberg_mfg.errors import InputError


class Chain(Space):
    """A `FiniteGame`'s states. The jumps are those that the game lists, the same on every call."""

    origins: Tensor
    destinations: Tensor

    def __init__(self, game: Any) -> None:
        self.game = game
        self.x = torch.eye(game.state_dim, dtype=torch.float64)
        p0 = torch.as_tensor(game.p0, dtype=torch.float64)
        self.initial = p0 / p0.sum()
        self._known = False

    def law(self, mass: Tensor, controls: Tensor | None) -> Population:
        return StateShares(self.x.expand(*mass.shape, -1), controls, mass[..., None])

    def motion(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self._listed(jumps_of(self.game, t, x, alpha, mu, lam)) * self.game.dt

    def _listed(self, jumps: Jumps) -> Tensor:
        if not self._known:
            self.origins, self.destinations, self._known = jumps.origins, jumps.destinations, True
        elif not (self.origins.equal(jumps.origins) and self.destinations.equal(jumps.destinations)):
            raise InputError(
                f"{name_of(self.game)} must list the same jumps on every call. Give a jump that "
                "cannot happen the rate zero."
            )
        return jumps.rates

    def transition(self, motion: Tensor) -> Transition:
        return _Step(self, motion)

    def by_node(self, terms: Tensor) -> Tensor:
        return terms.new_zeros(*terms.shape[:-1], len(self.x)).index_add(-1, self.origins, terms)

    def like_motion(self, table: Tensor) -> Tensor:
        return table.index_select(-1, self.origins)

    def rise(self, values: Tensor) -> Tensor:
        """The change of value that each jump brings."""
        return values.index_select(-1, self.destinations) - self.like_motion(values)

    def net_inflow(self, flux: Tensor) -> Tensor:
        """The transpose of `rise`."""
        return (-self.by_node(flux)).index_add(-1, self.destinations, flux)

    def jump(self, motion: Tensor, choice: Tensor, here: Tensor, uniform: Tensor) -> Tensor:
        """The next states of agents who make these choices on one date, from uniform random numbers."""
        order = self.origins.argsort(stable=True)
        first = torch.searchsorted(self.origins[order], torch.arange(len(self.x) + 1))
        total = torch.nn.functional.pad(motion[:, order].clamp_min(0).flatten().cumsum(0), (1, 0))
        offset = choice * len(order)
        drawn = torch.searchsorted(total, total[offset + first[here]] + uniform, right=True) - 1 - offset
        return torch.where(
            drawn < first[here + 1], self.destinations[order[drawn.clamp_max(len(order) - 1)]], here
        )

    def possible(self, motion: Tensor) -> Tensor:
        return (self.by_node(motion) <= 1 + 1e-9) & (self.by_node(motion.clamp_max(0)) >= -1e-9)

    def estimate(self, motion: Tensor, values: Tensor) -> Tensor:
        return values + self.by_node(motion * self.rise(values))

    def minimiser_argument(self, motion: Tensor, values: Tensor) -> Tensor:
        return values[..., None, :] - values[..., None]


class DiscreteChain(Chain):
    """A `DiscreteGame`'s states. A control is an action's indicator vector."""

    def __init__(self, game: Any) -> None:
        super().__init__(game)
        self.actions = torch.eye(game.control_dim, dtype=torch.float64)[:, None]


class _Step(Transition):
    def __init__(self, chain: Chain, motion: Tensor) -> None:
        self.chain, self.motion = chain, motion
        self._probabilities, self._nodes = motion.numpy(), len(chain.x)
        self._origins, self._destinations = chain.origins.numpy(), chain.destinations.numpy()
        self._slots = (np.arange(motion.shape[1])[:, None] * self._nodes + self._origins).ravel()

    def expect_on(self, date: int, values: Array) -> Array:
        terms = self._probabilities[date] * (values[self._destinations] - values[self._origins])
        return values + np.bincount(self._slots, terms.ravel(), len(terms) * self._nodes).reshape(
            len(terms), -1
        )

    def carry_on(self, date: int, mass: Array) -> Array:
        flux = (self._probabilities[date] * mass[:, self._origins]).sum(0)
        arriving = np.bincount(self._destinations, flux, self._nodes)
        return mass.sum(0) + arriving - np.bincount(self._origins, flux, self._nodes)

    def expect(self, values: Tensor) -> Tensor:
        return self.chain.estimate(self.motion, values)

    def costate(self, values: Tensor) -> Tensor:
        return self.chain.rise(values).expand_as(self.motion)

    def displace(self, moved: Tensor) -> Tensor:
        return self.chain.net_inflow(moved.sum(1, keepdim=True))
