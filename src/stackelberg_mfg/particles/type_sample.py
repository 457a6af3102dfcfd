"""Which particles stand for which type of agent, and how much each counts."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.agent_types import allot_types
from stackelberg_mfg.equations.typed import typed
from stackelberg_mfg.numerics import shards

Shape = tuple[int, int, int, int]
Normals = Callable[[Shape, torch.Generator], Tensor]


def by_type(game: Any, normals: Normals, balanced: bool) -> Normals:
    """Each type gets its own sample, balanced by itself. The last component of X₀'s holds the types."""
    if (view := typed(game)) is None:
        return normals

    def draw(shape: Shape, generator: torch.Generator) -> Tensor:
        rows, populations, components, agents = shape
        labels, drawn = allot_types(view.shares, agents, balanced), torch.zeros(shape, dtype=torch.float32)
        for label in labels.unique():
            own = (labels == label).nonzero()[:, 0]
            drawn[:, :, :-1, own] = normals((rows, populations, components - 1, len(own)), generator)
        drawn[0, :, -1] = labels
        return drawn

    return draw


class TypeSample:
    """The types of one simulation's agents, alike in all its populations. A game without types has one."""

    def __init__(self, game: Any, x: Tensor, members: int) -> None:
        view, self.members = typed(game), members
        self.shares: list[float] = view.shares.tolist() if view else [1.0]
        # What each type accepts to pay beyond the average.
        self.kappa_excess: list[float] = game.kappa_excess.tolist() if view else [0.0]
        self.labels = view.labels(x[0]) if view else None
        # The factor on each member's weight that makes the shares exact.
        self.emphasis: Tensor | None = None
        if self.labels is not None:
            own = self.labels[:members]
            present = shards.average(own.bincount(minlength=len(self.shares)).to(x) / members)
            shares = x.new_tensor(self.shares) * (present > 0)
            self.emphasis = (shares / shares.sum() / present)[own]

    def weighed(self, values: Tensor) -> Tensor:
        """The members' values, from (..., agents), such that their plain mean is the population's."""
        own = values[..., : self.members]
        return own if self.emphasis is None else own * self.emphasis

    def split(self, values: Tensor, agents: Tensor | slice | None = None) -> list[Tensor]:
        """From (..., agents) to each type's part of the members, or of these agents."""
        agents = slice(self.members) if agents is None else agents
        if self.labels is None:
            return [values[..., agents]]
        values, labels = values[..., agents], self.labels[agents]
        return [values[..., labels == label] for label in range(len(self.shares))]

    def mixed(self, values: list[Tensor]) -> Tensor:
        """The mean of one value a type."""
        return sum(
            (s * value for s, value in zip(self.shares[1:], values[1:], strict=True)),
            self.shares[0] * values[0],
        )

    def own(self, table: Tensor) -> Tensor:
        """For each agent, her type's entry."""
        return table if self.labels is None else table[self.labels]

    def masks(self, like: Tensor) -> list[Tensor | None]:
        """For each type, who is of it, shaped (agents, 1). None stands for everyone."""
        if self.labels is None:
            return [None]
        return [(self.labels == label).to(like)[:, None] for label in range(len(self.shares))]

    def each(self, function: Callable[..., Tensor], *tables: Tensor, axis: int = -2) -> Tensor:
        """A function of tables of the first members, whose result is shaped like the first, type by type."""
        if self.labels is None:
            return function(*tables)
        labels, result = self.labels[: tables[0].shape[axis]], torch.zeros_like(tables[0])
        for label in labels.unique():
            own = (labels == label).nonzero()[:, 0]
            result = result.index_copy(axis, own, function(*(t.index_select(axis, own) for t in tables)))
        return result
