"""A diffusion whose volatility varies or whose state is bounded, on a graded mesh.

The motion is the next state's normal law before any bound acts: its centre, its variances and, in two
dimensions, its covariance. They are counted in the mesh's narrowest cells.
"""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.bellman.nodes.diffusion import Diffusion
from stackelberg_mfg.bellman.nodes.graded_mesh import GradedMesh
from stackelberg_mfg.bellman.nodes.grid import Grid, GridLaw, UniformGrid, linearly, smooth_step
from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.bellman.nodes.normal_step import NormalStep
from stackelberg_mfg.bellman.nodes.risky_grid import RiskyGrid
from stackelberg_mfg.bellman.nodes.space import Transition
from stackelberg_mfg.bellman.nodes.spline_means import SplineAxis
from stackelberg_mfg.bellman.nodes.typed_diffusion import Diffusions
from stackelberg_mfg.bellman.nodes.typed_grid import TypedGrid
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.risk import aversion_of

# Without any noise a bound would make the flow jump with the control. This deviation, in cells, is the least
# along an axis that has one, and it fades exponentially as the game's own grows.
_LEAST_DEVIATION = 0.15
# The variance, in cells squared, from which no weight is much below zero.
_MONOTONE_VARIANCE = 0.5
# By dimension, the Gauss–Hermite points an axis of a rough estimate.
_ROUGH_POINTS = {1: 7, 2: 3}


def grid_on(diffusion: Diffusion, mesh: Mesh, monotone: bool = False) -> Grid:
    if isinstance(diffusion, Diffusions):
        return TypedGrid(diffusion, [grid_on(part, mesh, monotone) for part in diffusion.parts])
    if isinstance(mesh, GradedMesh):
        return GradedGrid(diffusion, mesh, monotone)
    return (RiskyGrid if aversion_of(diffusion.game) else UniformGrid)(diffusion, mesh, monotone)


class GradedGrid(Grid):
    mesh: GradedMesh

    def __init__(self, diffusion: Diffusion, mesh: GradedMesh, monotone: bool) -> None:
        super().__init__(diffusion, mesh, monotone)
        self.law_type = _GradedLaw
        self.m, self._ends = len(mesh.shape), self._in_cells(mesh.states[[0, -1]])
        stride = diffusion.spread * mesh.chart.stretch(self.x) / mesh.cell_size
        self.stride = self._listed(stride, stride[..., None] * stride[..., None, :])

    def landing(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        cell, bounds = self.mesh.cell_size, self.diffusion.bounds
        centre = self._in_cells(x + self.game.drift(t, x, alpha, mu, lam) * self.game.dt)
        covariance = self.diffusion.covariance(t, x, alpha, mu, lam) / torch.outer(cell, cell)
        variance, width = covariance.diagonal(0, -2, -1), self.mesh.chart.stretch(x)
        least = (_LEAST_DEVIATION * width) ** 2
        added = least * torch.exp(-(variance / least).clamp_max(50)) * self.mesh.on_bound.any(0)
        if self.monotone:
            added = (_MONOTONE_VARIANCE * width**2 - variance).clamp_min(0)
        covariance = covariance + torch.diag_embed(added)
        if bounds and bounds.absorbing:
            centre = centre + (x >= bounds.high).double() - (x <= bounds.low).double()
            covariance = torch.where(bounds.absorbed(x)[..., None], 0, covariance)
        return self._listed(centre, covariance)

    motion = landing

    def transition(self, motion: Tensor) -> Transition:
        return NormalStep(self._axes, motion, self.diffusion.varies)

    def possible(self, motion: Tensor) -> Tensor:
        """Steps within the open ends. The absorbed, known by their lack of noise, have no choice."""
        centre, variance = motion[..., : self.m], motion[..., self.m : 2 * self.m]
        (low, high), (on_low, on_high) = self._ends, self.mesh.on_bound
        inside = ((centre >= low) | on_low) & ((centre <= high) | on_high) & centre.isfinite()
        narrow = (variance <= ((high - low) / 4) ** 2) | (on_low & on_high) | (not self.diffusion.varies)
        return (inside & narrow & ((variance > 0) | ~(on_low | on_high))).all(-1)

    def estimate(self, motion: Tensor, values: Tensor) -> Tensor:
        """By quadrature and linear interpolation, but a jump at a bound is weighed by its exact chance."""
        centre, deviation = motion[..., : self.m], motion[..., self.m : 2 * self.m].sqrt()
        table = values.view(self.mesh.shape)
        continuous, total = table.clone(), torch.zeros_like(centre[..., 0])
        for side, axis in self.mesh.on_bound.nonzero().tolist():
            jump = continuous.select(axis, -side) - continuous.select(axis, 1 - 3 * side)
            continuous.select(axis, -side).sub_(jump)
            beyond = (self._ends[side, axis] - centre[..., axis]) * (1 - 2 * side)
            chance = torch.special.ndtr(beyond / (deviation[..., axis] + 1e-300))
            total += chance * self._interpolated(jump.unsqueeze(axis), centre)
        correlation = (motion[..., -1] / (deviation.prod(-1) + 1e-300)).clamp(-1, 1)
        points, weights = np.polynomial.hermite_e.hermegauss(_ROUGH_POINTS[self.m])
        for chosen in map(list, itertools.product(range(len(points)), repeat=self.m)):
            z = torch.from_numpy(points[chosen])
            if self.m == 2:
                second = correlation * z[0] + (1 - correlation**2).sqrt() * z[1]
                z = torch.stack([z[0].expand_as(second), second], -1)
            share = math.prod(weights[chosen] / weights.sum())
            total += share * self._interpolated(continuous, centre + deviation * z)
        return total

    @cached_property
    def _axes(self) -> list[SplineAxis]:
        return [
            SplineAxis(((nodes - nodes[0]) / cell).numpy(), *on_bound)
            for nodes, cell, on_bound in zip(
                self.mesh.axes, self.mesh.cell_size, self.mesh.on_bound.T.tolist(), strict=True
            )
        ]

    def _in_cells(self, x: Tensor) -> Tensor:
        return (x - self.x[0]) / self.mesh.cell_size

    def _listed(self, centre: Tensor, covariance: Tensor) -> Tensor:
        entries = [*centre.unbind(-1), *covariance.diagonal(0, -2, -1).unbind(-1)]
        return torch.stack(torch.broadcast_tensors(*entries, *covariance[..., 0, 1:].unbind(-1)), -1)

    def _interpolated(self, table: Tensor, cells: Tensor) -> Tensor:
        position = self.mesh.position(self.x[0] + cells * self.mesh.cell_size)
        return linearly(table, 2 * position / self._last_cell - 1)


class _GradedLaw(GridLaw):
    """A smooth density within the bounds, and the mass on them."""

    mesh: GradedMesh

    def share_below(self, level: Any, weights: Any = 1.0) -> Tensor:
        weights = torch.as_tensor(weights).to(self.mesh.cell_size).expand_as(self.mesh.cell_size)
        level, sums = torch.as_tensor(level, dtype=weights.dtype), self._states @ weights[:, None]
        width = (
            (weights * self.mesh.widths)
            .norm(dim=-1, keepdim=True)
            .repeat(sums.shape[-2] // self.mesh.nodes, 1)
        )
        if weights.count_nonzero() != 1:
            smooth = smooth_step(level - sums, width)
        else:
            # What the step would smear across a bound is mirrored back.
            lowest, highest = (self.mesh.chart.bounds * weights)[:, weights != 0].aminmax()
            inside = level.clamp(lowest, highest)
            smooth = smooth_step(inside - sums, width) - smooth_step(2 * lowest - inside - sums, width)
            smooth = smooth + smooth_step(inside + sums - 2 * highest, width)
        return self.average(torch.where(width > 0, smooth, (sums < level).to(sums)))
