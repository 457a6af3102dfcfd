"""A game on its time grid, its device and its precision."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from stackelberg_mfg.engine.market import Market
from stackelberg_mfg.engine.price_scale import PriceScale
from stackelberg_mfg.equations.bounds import as_bounds, inside
from stackelberg_mfg.equations.hamiltonian import Hamiltonian
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.protocol import Equations
from stackelberg_mfg.equations.shared import at_start, has_market, has_stock, rough_stock
from stackelberg_mfg.numerics import shards


class Dynamics(ABC):
    """The lower half of an engine, on which the rest of its folder is built. `like` is an empty tensor of
    the right device and precision."""

    def __init__(self, game: Equations, like: Tensor) -> None:
        self.game, self.like = game, like
        self.dates, self.dt = game.time_steps, game.dt
        self.times = (torch.arange(self.dates + 1, dtype=torch.float64) * game.dt).to(like).view(-1, 1, 1, 1)
        self.policy_bounds = as_bounds("policy_bounds", game.policy_bounds, game.policy_dim, like)
        self.hamiltonian = Hamiltonian(game, self.drift, like)

    @property
    def path_length(self) -> int:
        """How many numbers make one agent's path."""
        return self.dates * self.game.state_dim

    @cached_property
    def noiseless_effort(self) -> bool:
        """Whether the control moves the state in a direction in which no shock does."""
        return False

    def least_spread(self, spread: Tensor) -> Tensor:
        """A population's spread, or a stand-in for the components in which it has next to none."""
        return spread.clamp_min(0.5 / self.game.state_dim)

    @abstractmethod
    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """The expected change of x per unit of time."""

    @abstractmethod
    def first_agents(self) -> tuple[Tensor, Population]:
        """A small population at time 0, and its states."""

    @cached_property
    def market(self) -> Market | None:
        if not has_market(self.game):
            return None
        with shards.whole():
            x, mu = self.first_agents()
            mu = at_start(self.game, x, mu, self.neutral_policy(x))
            return Market(self.game, PriceScale.measure(self.hamiltonian, x, mu))

    def play(
        self,
        t: Tensor,
        x: Tensor,
        p: Tensor,
        mu: Population,
        lam: Tensor,
        last: Population | None = None,
        through: Tensor | None = None,
    ) -> tuple[Tensor, Population]:
        """Every agent's control, and μ with those controls and any prices. `last` is the date before."""

        def respond(mu: Population, guess: Tensor | None) -> Tensor:
            return self.hamiltonian.control(t, x, p, mu, lam, guess, through)

        if self.market:
            mu = self.market.cleared(t, x, p, mu, lam, respond, last or mu)
        alpha = respond(mu, (mu if self.market else last or mu)._all_controls)
        return alpha, mu._with_controls(alpha)

    def at_rest(self, mu: Population) -> Population:
        """With a usual price, and about the stock that idle agents would leave at T."""
        x = mu._all_states
        price = self.market.scale.origin.expand(*x.shape[:-2], 1, -1) if self.market else None
        if not has_stock(self.game):
            return mu._sharing(price, None)
        idle = mu._sharing(price, None)._with_controls(self.hamiltonian.neutral.expand(*x.shape[:-1], -1))
        t = self.times[-2].view((1,) * x.ndim)
        return mu._sharing(price, rough_stock(self.game, t, idle, self.neutral_policy(x)))

    def neutral_policy(self, x: Tensor) -> Tensor:
        lam = inside(self.policy_bounds, self.like.new_zeros(self.game.policy_dim))
        return lam.expand(*x.shape[:-2], 1, -1)
