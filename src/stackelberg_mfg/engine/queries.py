"""An answer as functions that a user can call, on numpy arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stackelberg_mfg.engine.score import Array as Array
from stackelberg_mfg.equations.moving_bounds import has_moving_bounds, played
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.protocol import Equations
from stackelberg_mfg.equations.shared import Shared
from stackelberg_mfg.equations.state_bounds import absorbs
from stackelberg_mfg.errors import InputError, unknown_name

# A function of (t, x, mu, lam), with a row for each agent.
Field = Callable[[Tensor, Tensor, Population, Tensor], Tensor]


@dataclass(frozen=True)
class Paths:
    """A simulated population. Arrays are shaped (dates, agents, components), or (dates, agents) for `values`.

    `t`, `states` and `values` include T. In a finite game, `states` holds each agent's state's index. In a
    game with types, `types` holds each agent's type's number.
    `price` and `stock` have no axis for the agents, and `stock` includes T.
    """

    t: Array
    states: NDArray[Any]
    controls: Array
    policy: Array
    values: Array
    payment: Array | None
    price: Array | None = None
    stock: Array | None = None
    types: NDArray[np.int64] | None = None


def shared_along(paths: Paths) -> Shared:
    return Shared(
        *(None if a is None else torch.from_numpy(a)[:, None, None] for a in (paths.price, paths.stock))
    )


class Queries(ABC):
    """Methods take a date's index, and give one row for each of the states `x`."""

    # How many axes one state has, when a user names it.
    state_axes = 0
    # Whether the agents of `simulate` face one another, and not the equilibrium's population.
    agents_interact = False

    def __init__(self, game: Equations) -> None:
        self.game = game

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

    @property
    def controls_are_played(self) -> bool:
        """Whether `control` and `simulate` give the game's own control. Bounds may make them differ."""
        return not (has_moving_bounds(self.game) or absorbs(self.game))

    def played(self, date: int, x: Any, alpha: Tensor, population: Any) -> Tensor:
        """The game's own control, for what `control` or `simulate` give."""
        if self.controls_are_played:
            return alpha

        def ends(t: Tensor, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
            zero = x.new_zeros(*x.shape[:-1], self.game.control_dim)
            return torch.cat([played(self.game, t, x, u, mu, lam) for u in (zero, zero + 1)], -1)

        date = min(date, self.game.time_steps - 1)
        at_zero, at_one = self._evaluate(ends, date, x, population).to(alpha).chunk(2, -1)
        return at_zero + (at_one - at_zero) * alpha

    def _evaluate(self, field: Field, date: int, x: Any, population: Any) -> Tensor:
        raise NotImplementedError

    def given(self, shared: Shared) -> "Queries":
        """Facing these prices or stocks, where the population is a sample and so may have others."""
        return self

    def reference_paths(self) -> Paths:
        """A population whose statistics are as near to the mean field's as a sample can be."""
        return self.simulate(2048, 0)

    def named(self, x: Tensor) -> Any:
        """States (points, components), as the equations take them, in the form that a user names them."""
        return x

    def date(self, t: float) -> int:
        """The step that holds time t."""
        if not -1e-9 <= t <= self.game.T * (1 + 1e-6):
            raise InputError(f"t must lie between 0 and T = {self.game.T:g}, got {t:g}.")
        return min(int(t / self.game.dt + 1e-4), self.game.time_steps)

    def _paths(
        self,
        states: Tensor,
        controls: Tensor,
        policy: Tensor,
        values: Tensor,
        payment: Tensor,
        shared: Shared,
    ) -> Paths:
        price, stock = (None if path is None else to_array(path[:, 0, 0]) for path in shared)
        return Paths(
            np.round(np.arange(self.game.time_steps + 1) * self.game.dt, 12),
            to_array(states) if states.is_floating_point() else states.cpu().numpy(),
            to_array(controls),
            to_array(policy[:-1].expand(-1, states.shape[1], -1)),
            to_array(values),
            to_array(payment) if self.game.payment else None,
            price,
            stock,
        )


def state_rows(x: Any, m: int, like: Tensor) -> Tensor:
    """The states of a diffusion that a user names, shaped (states, m)."""
    states = (x if isinstance(x, Tensor) else torch.as_tensor(np.array(x, dtype=float))).to(like)
    if x is None or (m > 1 and states.shape[-1:] != (m,)):
        raise InputError(f"x must hold states of {m} component(s), along its last axis.")
    return states.reshape(-1, m)


def state_indices(x: Any, names: Sequence[str]) -> Tensor:
    """The states of a finite game that a user gives by name or by index. None means every state."""
    given = np.arange(len(names)) if x is None else np.asarray(x)
    known = {key: index for index, name in enumerate(names) for key in (name, index)}
    for state in np.unique(given).tolist():
        if state not in known:
            raise unknown_name("state", state, names)
    return torch.tensor([known[state] for state in given.ravel().tolist()]).view(given.shape)


def to_array(tensor: Tensor) -> Array:
    return tensor.detach().to("cpu", torch.float64, copy=True).contiguous().numpy()
