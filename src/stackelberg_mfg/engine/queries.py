"""A trained strategy as functions that a user can call, on numpy arrays."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.errors import InputError

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Paths:
    """A simulated population. Arrays are shaped (dates, agents, components), or (dates, agents) for `values`.

    `t`, `states` and `values` include T. In a finite game, `states` holds each agent's state's index.
    """

    t: Array
    states: NDArray[Any]
    controls: Array
    policy: Array
    values: Array
    payment: Array | None


class Queries(ABC):
    """Methods take a date's index, and give one row for each of the states `x`."""

    def __init__(self, engine: Engine, strategy: Strategy) -> None:
        self.engine, self.strategy = engine, strategy

    @abstractmethod
    def policy(self, date: int, x: Any, population: Any) -> Tensor: ...

    @abstractmethod
    def control(self, date: int, x: Any, population: Any) -> Tensor: ...

    @abstractmethod
    def value(self, date: int, x: Any) -> Tensor: ...

    @abstractmethod
    def payment(self, paths: Any) -> Tensor: ...

    @abstractmethod
    def simulate(self, agents: int, seed: int) -> Paths: ...

    def date(self, t: float) -> int:
        """The step that holds time t."""
        if not -1e-9 <= t <= self.engine.game.T * (1 + 1e-6):
            raise InputError(f"t must lie between 0 and T = {self.engine.game.T:g}, got {t:g}.")
        return min(int(t / self.engine.dt + 1e-4), self.engine.dates)

    def _paths(
        self, states: Tensor, controls: Tensor, policy: Tensor, values: Tensor, payment: Tensor
    ) -> Paths:
        return Paths(
            np.round(np.arange(self.engine.dates + 1) * self.engine.dt, 12),
            to_array(states) if states.is_floating_point() else states.cpu().numpy(),
            to_array(controls),
            to_array(policy[:-1].expand(-1, states.shape[1], -1)),
            to_array(values),
            to_array(payment) if self.engine.game.payment else None,
        )


def to_array(tensor: Tensor) -> Array:
    return tensor.detach().to("cpu", torch.float64, copy=True).contiguous().numpy()
