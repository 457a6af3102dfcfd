"""The nodes on which dynamic programming works, and one step between them.

Tables are shaped (dates, choices, nodes), with components last where there are any. Each node has one or
more choices of control; a table that does not depend on the choice has an axis of length one.

A step is described by its *motion*: the probabilities of a chain's jumps, or the centre at which a
diffusion lands. Its derivative there is the costate p, so that the Hamiltonian is cost + p·motion.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stackelberg_mfg.equations.population import Population

Array = NDArray[np.float64]

# Up to this many nodes, a date's step is quicker as one dense matrix than as its few sparse factors.
FEW_NODES = 80


class Transition(ABC):
    """The step of every node and choice on some dates. `values` belong to the dates one step later."""

    @property
    def matrices(self) -> Array | None:
        """`expect_on` as matrices (dates, types, nodes, nodes), for one choice on few nodes."""
        return None

    @abstractmethod
    def expect_on(self, date: int, values: Array) -> Array:
        """E V[n+1] on one date: from (nodes,) to (choices, nodes)."""

    @abstractmethod
    def carry_on(self, date: int, mass: Array) -> Array:
        """The transpose of `expect_on`, which carries a law forward."""

    @abstractmethod
    def expect(self, values: Tensor) -> Tensor:
        """E V[n+1] on all dates."""

    @abstractmethod
    def costate(self, values: Tensor) -> Tensor:
        """The derivative of `expect` in the motion."""

    @abstractmethod
    def displace(self, moved: Tensor) -> Tensor:
        """The transpose of `costate`: how the next law changes with mass times a change of motion."""

    def curvature(self, values: Tensor) -> Tensor | None:
        """The second derivative of `expect` in the motion, unless that is zero."""
        return None

    # For risk-sensitive agents, `expect` is a certainty equivalent, and so no longer linear in the values.

    @property
    def true_law(self) -> "Transition":
        """The step whose `expect` is the transpose of this one's `carry_on`."""
        return self

    def tilted(self, values: Tensor) -> "Transition":
        """The step whose `expect` is the derivative of this one's, at these values."""
        return self

    def farthest_share(self, occupation: Tensor) -> float:
        """Of the mass (dates, choices, nodes), the most that a tilted step gives its largest shocks."""
        return 0.0


class Space(ABC):
    # The nodes' states (nodes, components), and the initial law on them.
    x: Tensor
    initial: Tensor
    # The controls (choices, 1, components) where they are finitely many.
    actions: Tensor | None = None
    # A change of motion that, summed over the dates, moves the population noticeably.
    stride: Tensor | float = 1.0
    # Whether a node stands for a cell of a density. Otherwise its agents may have to mix.
    smooth_law = False

    @abstractmethod
    def law(self, mass: Tensor, controls: Tensor | None) -> Population: ...

    @abstractmethod
    def motion(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor: ...

    @abstractmethod
    def transition(self, motion: Tensor) -> Transition: ...

    def joined(self, motions: Sequence[Tensor]) -> Tensor:
        """The choices of all these motions."""
        return torch.cat(list(motions), 1)

    @abstractmethod
    def by_node(self, terms: Tensor) -> Tensor:
        """Sum terms shaped like the motion over each node's own."""

    @abstractmethod
    def like_motion(self, table: Tensor) -> Tensor:
        """The transpose of `by_node`."""

    @abstractmethod
    def possible(self, motion: Tensor) -> Tensor:
        """Which choices make a step that the space can take."""

    @abstractmethod
    def estimate(self, motion: Tensor, values: Tensor) -> Tensor:
        """E V[n+1] on one date, for many choices: quickly, and perhaps roughly."""

    @abstractmethod
    def minimiser_argument(self, motion: Tensor, values: Tensor) -> Tensor:
        """The p that a game's `minimiser` takes, for one choice on some dates."""


def components(tables: Sequence[Tensor]) -> Tensor:
    """Stacked along a last axis, but each whole in memory. Arithmetic along a short axis is slow."""
    return tables[0][..., None] if len(tables) == 1 else torch.stack(list(tables)).movedim(0, -1)


def apart(table: Tensor) -> Tensor:
    """The same table, laid out as by `components`."""
    return table if table.shape[-1] == 1 else table.movedim(-1, 0).contiguous().movedim(0, -1)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vector: Tensor, apply: Any, transpose: Any) -> Tensor:
        ctx.maps = transpose, apply
        result: Tensor = apply(vector)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return linear(gradient, *ctx.maps), None, None


def linear(vector: Tensor, apply: Any, transpose: Any) -> Tensor:
    """A linear map that autograd can differentiate any number of times, given its transpose."""
    result: Tensor = _Linear.apply(vector, apply, transpose)  # type: ignore[no-untyped-call]
    return result
