"""Nodes that end at the state's bounds, and lie ever farther apart toward the tails.

They are equally spaced in a coordinate y = scale × asinh((x − centre) / scale). A mesh that reaches a bound
has one more node there, which holds the agents who are on the bound itself.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.bellman.nodes.mesh import Chart, Mesh

# The first node of the interior is this many cells from a bound, so that equations can tell the two apart.
_INSET = 0.02
# How far a box may reach, in scales of y.
_FARTHEST = 14


@dataclass(frozen=True)
class GradedChart(Chart):
    """One entry for each component. `low` and `high` are the state's bounds, which may be infinite."""

    centre: tuple[float, ...]
    scale: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]

    @cached_property
    def bounds(self) -> Tensor:
        return torch.tensor([self.low, self.high], dtype=torch.float64)

    @cached_property
    def limits(self) -> Tensor:
        return self.coordinate(self.bounds)

    def coordinate(self, x: Tensor) -> Tensor:
        centre, scale = self.grading
        return scale * ((x.clamp(*self.bounds) - centre) / scale).asinh()

    def state(self, y: Tensor) -> Tensor:
        centre, scale = self.grading
        inside = (centre + scale * (y / scale).sinh()).clamp(*self.bounds)
        return inside.where(y > self.limits[0], self.bounds[0]).where(y < self.limits[1], self.bounds[1])

    def stretch(self, x: Tensor) -> Tensor:
        centre, scale = self.grading
        return (1 + ((x - centre) / scale) ** 2).sqrt()

    def within(self, box: Tensor) -> Tensor:
        """A bound nearby is always reached, as it may be what keeps the agents away."""
        gap = (box - self.limits) * torch.tensor([[1], [-1]])
        farthest = _FARTHEST * self.grading[1]
        return torch.where(gap < (box[1] - box[0]) / 2, self.limits, box).clamp(-farthest, farthest)

    def covering(self, box: Tensor, shape: Tensor, through: Tensor) -> Mesh:
        box, unbounded = box.clamp(*self.limits), self.bounds.isinf().all(0)
        plain = Mesh.covering(box, shape, through)
        beyond = (box == self.limits).double() * (1 - _INSET)
        spacing = (box[1] - box[0]) / (shape - 1 - beyond.sum(0))
        low = (box[0] - beyond[0] * spacing).where(~unbounded, plain.box[0])
        spacing = spacing.where(~unbounded, plain.cell_size)
        return GradedMesh(tuple(low.tolist()), tuple(spacing.tolist()), plain.shape, self)

    @cached_property
    def grading(self) -> tuple[Tensor, Tensor]:
        return self.bounds.new_tensor(self.centre), self.bounds.new_tensor(self.scale)


@dataclass(frozen=True)
class GradedMesh(Mesh):
    """The node on a bound is counted one cell before the first of the interior."""

    grading: GradedChart

    @property
    def chart(self) -> GradedChart:
        return self.grading

    @cached_property
    def coordinates(self) -> Tensor:
        return (self.corner + self.cells * self.cell_size).clamp(*self.chart.limits)

    @cached_property
    def on_bound(self) -> Tensor:
        """For each side and component, whether the mesh has a node on the bound."""
        return self.box == self.chart.limits

    @cached_property
    def axes(self) -> list[Tensor]:
        """The states of the nodes along each axis."""
        lattice = self.states.view(*self.shape, -1)
        return [
            lattice[..., axis].movedim(axis, 0).reshape(nodes, -1)[:, 0].contiguous()
            for axis, nodes in enumerate(self.shape)
        ]

    @cached_property
    def widths(self) -> Tensor:
        """Of each node's cell (nodes, m). On a bound it is zero."""
        inside = (self.states != self.chart.bounds[:, None]).all(0)
        return self.cell_size * self.chart.stretch(self.states) * inside

    def law_from(self, old: Mesh, mass: Tensor) -> Tensor:
        return self.deposit(old.states, mass)

    def extent(self, mass: Tensor, tail: float) -> Tensor:
        return super().extent(mass, tail).clamp(*self.box)

    def moments(self, mass: Tensor) -> tuple[Tensor, Tensor]:
        """The mean is the state's, which stays right when agents leave the grid."""
        variance = mass @ self.coordinates**2 - (mass @ self.coordinates) ** 2
        return self.chart.coordinate(mass @ self.states), variance.clamp_min(0).sqrt()

    def _interpolation(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Cubic among the nodes of the interior, which a state on a bound does not read."""
        index, weights = torch.zeros(1, 1, dtype=torch.long), x.new_ones(1, 1)
        on_bound = self.on_bound.T.int().tolist()
        for nodes, own, (low, high) in zip(self.axes, x.unbind(-1), on_bound, strict=True):
            own, last = own.clamp(nodes[0], nodes[-1]), len(nodes) - 1
            four = (torch.searchsorted(nodes, own) - 2).clamp(low, last - high - 3) + torch.arange(4)[:, None]
            near, itself = nodes[four], torch.eye(4, dtype=torch.bool)[..., None]
            lagrange = ((own - near) / (near[:, None] - near + itself)).masked_fill(itself, 1).prod(1)
            for bounded, end in ((low, 0), (high, last)):
                four = four.masked_fill((own == nodes[end]) & bool(bounded), end)
            index = (index[:, None] * len(nodes) + four).flatten(0, 1)
            weights = (weights[:, None] * lagrange).flatten(0, 1)
        return index, weights


def mesh_from(fields: dict[str, Any]) -> Mesh:
    """The inverse of `dataclasses.asdict`."""
    if "grading" not in fields:
        return Mesh(**fields)
    return GradedMesh(fields["low"], fields["spacing"], fields["shape"], GradedChart(**fields["grading"]))
