"""A diffusion whose volatility varies or whose state is bounded, on a graded mesh.

The motion is the next state's normal law before any bound acts: its centre, its variances and, in two
dimensions, its covariance. They are counted in the mesh's narrowest cells.
"""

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
from stackelberg_mfg.bellman.nodes.space import Transition, components
from stackelberg_mfg.bellman.nodes.spline_means import SplineAxis
from stackelberg_mfg.bellman.nodes.typed_diffusion import Diffusions
from stackelberg_mfg.bellman.nodes.typed_grid import TypedGrid
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.risk import aversion_of

# Least standard deviations of a step, in cells. Without any noise, a bound would make the flow jump with the
# control, and an absorbing one would fill the value with steps. From the last on, no weight is much below 0.
_LEAST_AT_A_BOUND, _LEAST_IF_ABSORBING, _LEAST_IF_MONOTONE = 0.15, 0.4, 0.7
_ROUGH_POINTS = 7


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
        covariance = covariance + torch.diag_embed(self._added_variance(x, covariance.diagonal(0, -2, -1)))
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
        motion, level = motion.float(), values.median()
        centre, deviation = motion[..., : self.m], motion[..., self.m : 2 * self.m].sqrt()
        continuous, total = (values - level).float().view(self.mesh.shape), torch.zeros_like(centre[..., 0])
        for side, axis in self.mesh.on_bound.nonzero().tolist():
            jump = continuous.select(axis, -side) - continuous.select(axis, 1 - 3 * side)
            continuous.select(axis, -side).sub_(jump)
            beyond = (float(self._ends[side, axis]) - centre[..., axis]) * (1 - 2 * side)
            chance = torch.special.ndtr(beyond / (deviation[..., axis] + 1e-30))
            total += chance * self._interpolated(jump.unsqueeze(axis), centre)
        for share, shock in _shocks(deviation, motion[..., -1]):
            total.add_(self._interpolated(continuous, centre + shock), alpha=share)
        return total.double() + level

    @cached_property
    def _axes(self) -> list[SplineAxis]:
        return [
            SplineAxis(((nodes - nodes[0]) / cell).numpy(), *on_bound)
            for nodes, cell, on_bound in zip(
                self.mesh.axes, self.mesh.cell_size, self.mesh.on_bound.T.tolist(), strict=True
            )
        ]

    def _added_variance(self, x: Tensor, variance: Tensor) -> Tensor:
        cell, bounded, bounds = self.mesh.chart.stretch(x), self.mesh.on_bound.any(0), self.diffusion.bounds
        if self.monotone:
            return ((_LEAST_IF_MONOTONE * cell) ** 2 - variance).clamp_min(0)
        if bounds and bounds.absorbing and not self.diffusion.varies:
            return ((_LEAST_IF_ABSORBING * cell) ** 2 - variance).clamp_min(0) * bounded
        # Smoothly, as a variance may be chosen.
        least = (_LEAST_AT_A_BOUND * cell) ** 2
        return least * torch.exp(-(variance / least).clamp_max(50)) * bounded

    def _in_cells(self, x: Tensor) -> Tensor:
        return (x - self.x[0]) / self.mesh.cell_size

    def _listed(self, centre: Tensor, covariance: Tensor) -> Tensor:
        entries = [*centre.unbind(-1), *covariance.diagonal(0, -2, -1).unbind(-1)]
        return components(torch.broadcast_tensors(*entries, *covariance[..., 0, 1:].unbind(-1)))

    def _interpolated(self, table: Tensor, cells: Tensor) -> Tensor:
        """`mesh.position`, written out for speed: a scan spends most of its time here."""
        mesh, (centre, scale) = self.mesh, self.mesh.chart.grading
        u = torch.addcmul(((self.x[0] - centre) / scale).float(), cells, (mesh.cell_size / scale).float())
        asinh = (u * u).add_(1).sqrt_().add_(u.abs()).log_().copysign_(u)
        half = mesh.cell_size * self._last_cell / 2
        return linearly(
            table, torch.addcmul((-1 - mesh.corner / half).float(), asinh, (scale / half).float())
        )


def _shocks(deviation: Tensor, covariance: Tensor) -> list[tuple[float, Tensor]]:
    """A few shocks with their weights: Gauss–Hermite's on a line, and two along each noise in a plane."""
    if deviation.shape[-1] == 1:
        points, weights = np.polynomial.hermite_e.hermegauss(_ROUGH_POINTS)
        return [(share, z * deviation) for z, share in zip(points, weights / weights.sum(), strict=True)]
    first, second = deviation.unbind(-1)
    shared = covariance / (first + 1e-30)
    own = (second**2 - shared**2).clamp_min(0).sqrt()
    noises = torch.stack([first, shared], -1), torch.stack([0 * own, own], -1)
    return [(0.25, side * math.sqrt(2) * noise) for noise in noises for side in (-1, 1)]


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
