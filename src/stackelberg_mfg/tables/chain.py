"""A finite game on its time grid: its states, and the generator of its jumps."""

from functools import cached_property

import torch
from torch import Tensor

from stackelberg_mfg.engine.dynamics import Dynamics
from stackelberg_mfg.equations.bounds import inside
from stackelberg_mfg.equations.population import Population, StateShares
from stackelberg_mfg.equations.protocol import JumpEquations
from stackelberg_mfg.errors import InputError, unknown_name


class Chain(Dynamics):
    game: JumpEquations

    def __init__(self, game: JumpEquations, like: Tensor) -> None:
        super().__init__(game, like)
        self.x = torch.eye(game.state_dim).to(like)[None]
        self._jumps: dict[tuple[str, str], Tensor] = {}

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """The generator: row i holds the rates out of state i, and minus their sum."""
        generator = torch.zeros_like(x)
        for jump, rate in self.game.rates(t, x, alpha, mu, lam).items():
            if isinstance(rate, Tensor) and rate.ndim == x.ndim - 1:
                rate = rate[..., None]
            generator = generator + rate * self._jump(jump)
        return generator

    def _jump(self, jump: tuple[str, str]) -> Tensor:
        if jump not in self._jumps:
            states = self.game.states
            if not isinstance(jump, tuple) or len(jump) != 2 or jump[0] == jump[1]:
                raise InputError(f"A key of `rates` must be a pair of different states, got {jump!r}.")
            for name in jump:
                if name not in states:
                    raise unknown_name("state in `rates`", name, states)
            origin, destination = (self.x[0, states.index(name)] for name in jump)
            self._jumps[jump] = torch.outer(origin, destination - origin)
        return self._jumps[jump]

    def population(self, shares: Tensor, controls: Tensor | None = None) -> Population:
        return StateShares(self.x.expand(*shares.shape[:-1], -1), controls, shares)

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
        mu = self.population(shares, low)
        less, more = (self.drift(self.times[:-1], mu.states, alpha, mu, lam) for alpha in (low, high))
        return (less != more).any(-1, keepdim=True)


def jumps(values: Tensor) -> Tensor:
    """From values (dates, states, 1) to Z (dates, 1, from, to)."""
    return (values.mT - values)[:, None]
