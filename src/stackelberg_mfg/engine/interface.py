"""What solvers and the certificate need of a game's dynamics, whether its states are continuous or finite."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Noise, Size
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.bounds import as_bounds
from stackelberg_mfg.equations.hamiltonian import Hamiltonian
from stackelberg_mfg.equations.population import Population

if TYPE_CHECKING:
    from stackelberg_mfg.models.base import BaseGame
    from stackelberg_mfg.particles.accounts import Accounts


@dataclass
class Rollout:
    """One simulation. Paths are shaped (dates, populations, agents, components); totals (populations,)."""

    states: Tensor
    controls: Tensor
    policy: Tensor
    # Each agent's weight on each date, where they are not equal.
    shares: Tensor | None
    principal_cost: Tensor
    agent_cost: Tensor
    # What controls are worth to an agent, as `Hamiltonian.stakes` summed over time.
    stakes: Callable[[], Tensor]
    # E[P(R)] for a penalty function P, or E[R²] for None.
    penalty: Callable[[Callable[[Tensor], Tensor] | None], Tensor]
    # E[Y] on each date, shaped (dates + 1,).
    mean_value: Callable[[], Tensor]
    # The Gram matrix of the named network of the strategy, on these paths.
    gram: Callable[[str], Tensor]
    multiplier_term: Tensor
    shift: Tensor
    # Each particle's totals, where there are particles.
    accounts: "Accounts | None" = None

    def reframe(self, *, beyond: float = math.inf, pin: bool = False) -> bool:
        """As `Walk.reframe`. Tables have no frame."""
        return self.accounts is not None and self.accounts.walk.reframe(beyond=beyond, pin=pin)

    def mean(self, path: Tensor) -> Tensor:
        """A path's average over agents and populations, shaped (dates, components)."""
        if self.shares is None:
            return path.double().mean((1, 2))
        return (self.shares[: len(path)] * path).sum(2).mean(1).double()


@dataclass(frozen=True)
class Multiplier:
    """Weights shaped like those of `Strategy.response`, and the root mean square of their output."""

    weight: Tensor
    size: float
    # The response's weights as constants, for a control variate.
    hedged_with: Tensor


class Engine(ABC):
    """Simulates one game on its current device and in its current precision."""

    # Whether rollouts are free of sampling error.
    exact: bool

    def __init__(self, game: "BaseGame", like: Tensor) -> None:
        self.game, self.like = game, like
        self.dates, self.dt = game.time_steps, game.dt
        self.times = (torch.arange(self.dates + 1, dtype=torch.float64) * game.dt).to(like).view(-1, 1, 1, 1)
        self.policy_bounds = as_bounds("policy_bounds", game.policy_bounds, game.policy_dim, like)
        self.hamiltonian = Hamiltonian(game, self.drift, like)

    @abstractmethod
    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """The expected change of x per unit of time."""

    @abstractmethod
    def draw(self, size: Size, seed: int, *, balanced: bool = True) -> Noise:
        """This rank's share of the noise. Balanced noise has less variance; otherwise it is independent."""

    @abstractmethod
    def rollout(self, strategy: Strategy, noise: Noise, multiplier: Multiplier | None = None) -> Rollout:
        """Simulate the population. With a multiplier Λ, also estimate E[ΛR]."""
