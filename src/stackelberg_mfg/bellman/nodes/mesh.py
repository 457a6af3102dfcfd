"""Equally spaced nodes in a box."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.bellman.nodes.splines import lagrange_weights


class Chart:
    """The coordinates in which nodes are equally spaced, and boxes are given. Here, the state itself."""

    def coordinate(self, x: Tensor) -> Tensor:
        return x

    def state(self, y: Tensor) -> Tensor:
        return y

    def stretch(self, x: Tensor) -> Tensor:
        """dx/dy."""
        return torch.ones_like(x)

    def within(self, box: Tensor) -> Tensor:
        """The box, as far as states go."""
        return box

    def covering(self, box: Tensor, shape: Tensor, through: Tensor) -> "Mesh":
        return Mesh.covering(box, shape, through)


@dataclass(frozen=True)
class Mesh:
    """Along each axis of the `chart`: the first node, the distance between nodes, and their number."""

    low: tuple[float, ...]
    spacing: tuple[float, ...]
    shape: tuple[int, ...]

    @property
    def chart(self) -> Chart:
        return Chart()

    @property
    def nodes(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def cells(self) -> Tensor:
        axes = [torch.arange(nodes, dtype=torch.float64) for nodes in self.shape]
        return torch.cartesian_prod(*axes).view(self.nodes, -1)

    @cached_property
    def cell_size(self) -> Tensor:
        return torch.tensor(self.spacing, dtype=torch.float64)

    @cached_property
    def corner(self) -> Tensor:
        return torch.tensor(self.low, dtype=torch.float64)

    @cached_property
    def coordinates(self) -> Tensor:
        return self.corner + self.cells * self.cell_size

    @cached_property
    def states(self) -> Tensor:
        return self.chart.state(self.coordinates)

    def position(self, x: Tensor) -> Tensor:
        return (self.chart.coordinate(x) - self.corner) / self.cell_size

    def nearest(self, x: Tensor) -> Tensor:
        return self.chart.state(self.corner + self.position(x).round() * self.cell_size)

    def read(self, table: Tensor, x: Tensor) -> Tensor:
        """From a table (..., nodes, k) to its values (..., points, k) at states (..., points, m)."""
        shape = (*np.broadcast_shapes(table.shape[:-2], x.shape[:-2]), x.shape[-2], table.shape[-1])
        table, total = table.expand(*shape[:-2], -1, -1), table.new_zeros(())
        for own, weight in zip(*self._stencil(x), strict=True):
            total = total + table.gather(-2, own[..., None].expand(shape)) * weight[..., None]
        return total

    def deposit(self, x: Tensor, mass: Tensor) -> Tensor:
        """From masses (..., points) at states (..., points, m) to a law on the nodes, of the same moments."""
        law = mass.new_zeros(*mass.shape[:-1], self.nodes)
        for own, weight in zip(*self._stencil(x), strict=True):
            law.scatter_add_(-1, own.expand_as(mass), mass * weight)
        return law

    def law_from(self, old: "Mesh", mass: Tensor) -> Tensor:
        """From laws (..., nodes) on another mesh."""
        if self.nodes <= old.nodes:
            return self.deposit(old.states, mass)
        # Depositing on finer nodes would leave a comb.
        law = old.read(mass[..., None], self.states)[..., 0]
        law = law * ((self.states >= old.box[0]) & (self.states <= old.box[1])).all(1)
        return law / law.sum(-1, keepdim=True)

    @property
    def box(self) -> Tensor:
        """The lowest and the highest corner."""
        return self.coordinates[[0, -1]]

    @classmethod
    def covering(cls, box: Tensor, shape: Tensor, through: Tensor) -> "Mesh":
        """With a node at `through`, so that a population that starts at one point starts on one node."""
        spacing = (box[1] - box[0]) / (shape - 2)
        low = through - ((through - box[0]) / spacing).ceil() * spacing
        return cls(tuple(low.tolist()), tuple(spacing.tolist()), tuple(shape.long().tolist()))

    def extent(self, mass: Tensor, tail: float) -> Tensor:
        """The box outside which laws (..., nodes) have less than `tail` to each side."""
        corners = []
        for axis, nodes in enumerate(self.shape):
            marginal = (
                mass.reshape(-1, *self.shape)
                .movedim(axis + 1, -1)
                .reshape(mass[..., 0].numel(), -1, nodes)
                .sum(1)
            )
            ends = [
                (side.cumsum(1).abs().amax(0) > tail).long().argmax() for side in (marginal, marginal.flip(1))
            ]
            corners.append(torch.stack([ends[0], nodes - 1 - ends[1]]))
        return self.corner + torch.stack(corners, 1) * self.cell_size

    def moments(self, mass: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of laws (..., nodes)."""
        mean = mass @ self.cells
        deviation = (mass @ self.cells**2 - mean**2).clamp_min(0).sqrt()
        return self.corner + mean * self.cell_size, deviation * self.cell_size

    def _stencil(self, x: Tensor) -> list[Tensor]:
        """The nodes and weights (4^m, ..., points) that interpolate at states (..., points, m)."""
        return [table.unflatten(1, x.shape[:-1]) for table in self._interpolation(x.flatten(0, -2))]

    def _interpolation(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return lagrange_weights(self.shape, self.position(x))
