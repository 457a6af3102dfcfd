"""A finite game on its time grid: its states, and the generator of its jumps."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.engine.dynamics import Dynamics
from stackelberg_mfg.equations.bounds import inside
from stackelberg_mfg.equations.jumps import Jumps, as_jumps, initial_shares, with_row_for_each_state
from stackelberg_mfg.equations.population import Population, StateShares
from stackelberg_mfg.equations.protocol import JumpEquations

# Up to here, a matrix for each jump is quicker than a list of jumps.
_FEW_STATES = 8


class Chain(Dynamics):
    game: JumpEquations

    def __init__(self, game: JumpEquations, like: Tensor) -> None:
        super().__init__(game, like)
        self.x = torch.eye(game.state_dim).to(like)[None]
        self.p0 = initial_shares(game)
        self._jumps: dict[tuple[str, str], Tensor] = {}

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """The generator: row i holds the rates out of state i, and minus their sum."""
        written, states = self.game.rates(t, x, alpha, mu, with_row_for_each_state(lam, x)), x.shape[-1]
        if isinstance(written, dict) and states <= _FEW_STATES:
            return self._sum_of_jumps(written, x)
        origins, destinations, rates = as_jumps(written, self.game.states, x)
        entries = torch.cat([origins * states + destinations, origins * (states + 1)])
        flat = rates.new_zeros(*rates.shape[:-1], states**2).index_add(
            -1, entries, torch.cat([rates, -rates], -1)
        )
        generator: Tensor = flat.unflatten(-1, (states, states))
        return generator.expand(np.broadcast_shapes(generator.shape, x.shape))

    def _sum_of_jumps(self, rates: dict[tuple[str, str], Any], x: Tensor) -> Tensor:
        generator = torch.zeros_like(x)
        for jump, rate in rates.items():
            if jump not in self._jumps:
                origin, destination = (
                    self.x[0, end[0]] for end in as_jumps({jump: 1}, self.game.states, x)[:2]
                )
                self._jumps[jump] = torch.outer(origin, destination - origin)
            if isinstance(rate, Tensor) and rate.ndim == x.ndim - 1:
                rate = rate[..., None]
            generator = generator + rate * self._jumps[jump]
        return generator

    def listed(self, generator: Tensor) -> Jumps:
        origins, destinations = (1 - self.x[0]).nonzero().T
        return Jumps(origins, destinations, generator.detach()[..., origins, destinations])

    def population(self, shares: Tensor, controls: Tensor | None = None) -> Population:
        return StateShares(self.x.expand(*shares.shape[:-1], -1), controls, shares)

    def first_agents(self) -> tuple[Tensor, Population]:
        return self.x, self.population(self.p0.view(1, -1, 1).lerp(self.x.mean(-1, keepdim=True), 0.1))

    @cached_property
    def controllable(self) -> Tensor | None:
        """The dates and states in which a single, bounded control moves a rate, so that Z can set it."""
        game, hamiltonian = self.game, self.hamiltonian
        if hamiltonian.bounds is None or hamiltonian.coupled or game.control_dim > 1:
            return None
        shares = self.like.new_ones(self.dates, 1, game.state_dim, 1) / game.state_dim
        lam = inside(self.policy_bounds, self.like.new_ones(game.policy_dim)).expand(self.dates, 1, 1, -1)
        low, high = (
            torch.clamp(hamiltonian.neutral + s, *hamiltonian.bounds).expand_as(shares) for s in (-1, 1)
        )
        mu = self.at_rest(self.population(shares, low))
        less, more = (self.drift(self.times[:-1], mu.states, alpha, mu, lam) for alpha in (low, high))
        return (less != more).any(-1, keepdim=True)


def jumps(values: Tensor) -> Tensor:
    """From values (dates, states, 1) to Z (dates, 1, from, to)."""
    return (values.mT - values)[:, None]
