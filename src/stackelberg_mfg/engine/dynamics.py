"""A game on its time grid, its device and its precision."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from stackelberg_mfg.equations.bounds import as_bounds
from stackelberg_mfg.equations.hamiltonian import Hamiltonian
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.protocol import Equations


class Dynamics(ABC):
    """The lower half of an engine, on which the rest of its folder is built. `like` is an empty tensor of
    the right device and precision."""

    def __init__(self, game: Equations, like: Tensor) -> None:
        self.game, self.like = game, like
        self.dates, self.dt = game.time_steps, game.dt
        self.times = (torch.arange(self.dates + 1, dtype=torch.float64) * game.dt).to(like).view(-1, 1, 1, 1)
        self.policy_bounds = as_bounds("policy_bounds", game.policy_bounds, game.policy_dim, like)
        self.hamiltonian = Hamiltonian(game, self.drift, like)

    def least_spread(self, spread: Tensor) -> Tensor:
        """A population's spread, or a stand-in for the components in which it has next to none."""
        return spread.clamp_min(0.5 / self.game.state_dim)

    @abstractmethod
    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """The expected change of x per unit of time."""
