"""A diffusion on a uniform grid. The motion is the centre x + b dt of the next state, counted in cells."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.bellman.nodes.diffusion import Diffusion
from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.bellman.nodes.smoothing import SPLINE_VARIANCE, smoothing_factors
from stackelberg_mfg.bellman.nodes.space import Array, Space, Transition
from stackelberg_mfg.bellman.nodes.splines import Stencil
from stackelberg_mfg.equations.population import Population, WeightedPopulation


class Grid(Space):
    """A `monotone` grid adds what noise it takes to keep every weight positive, however wide its cells."""

    smooth_law = True

    def __init__(self, diffusion: Diffusion, mesh: Mesh, monotone: bool = False) -> None:
        self.diffusion, self.game, self.mesh = diffusion, diffusion.game, mesh
        self.x, self.stride = mesh.states, diffusion.spread / mesh.cell_size
        self._monotone, self._last_cell = monotone, mesh.cells[-1]

    @cached_property
    def initial(self) -> Tensor:  # type: ignore[override]
        return self.diffusion.initial_law(self.mesh)

    @cached_property
    def _factors(self) -> list[Any]:
        covariance = self.diffusion.step_covariance / torch.outer(self.mesh.cell_size, self.mesh.cell_size)
        if self._monotone:
            covariance = torch.diag(covariance.diagonal().clamp_min(SPLINE_VARIANCE))
        factors = smoothing_factors(self.mesh.shape, covariance.numpy())
        # On few nodes a sparse product is mostly overhead.
        return [factor.toarray() for factor in factors] if self.mesh.nodes <= 200 else factors

    @cached_property
    def _transposes(self) -> list[Any]:
        return [factor.T for factor in reversed(self._factors)]

    def smooth(self, values: Array) -> Array:
        """From values (nodes, ...) to the spline coefficients of E V(· + σΔW)."""
        for factor in self._factors:
            values = factor @ values
        return values

    def diffuse(self, mass: Array) -> Array:
        """The transpose of `smooth`."""
        for factor in self._transposes:
            mass = factor @ mass
        return mass

    def law(self, mass: Tensor, controls: Tensor | None) -> Population:
        weights = (mass / mass.sum(-1, keepdim=True))[..., None]
        return GridLaw(self.x.expand(*mass.shape, -1), controls, weights, self.mesh.cell_size)

    def motion(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        drift = self.game.drift(t, x, alpha, mu, lam)
        return torch.addcmul(self.mesh.cells, drift, self.game.dt / self.mesh.cell_size)

    def transition(self, motion: Tensor) -> Transition:
        return _Step(self, motion)

    def by_node(self, terms: Tensor) -> Tensor:
        return sum(terms.unbind(-1)[1:], terms[..., 0])

    def like_motion(self, table: Tensor) -> Tensor:
        return table[..., None]

    def possible(self, motion: Tensor) -> Tensor:
        return ((motion >= 0) & (motion <= self._last_cell)).all(-1)

    def estimate(self, motion: Tensor, values: Tensor) -> Tensor:
        """By linear interpolation."""
        image = torch.from_numpy(self.smooth(values.numpy())).view(1, 1, -1, self.mesh.shape[-1] + 2)
        where = ((motion + 1) * (2 / (self._last_cell + 2)) - 1).flip(-1)
        where = torch.nn.functional.pad(where, (0, 2 - where.shape[-1]))
        return torch.nn.functional.grid_sample(image, where[None], "bilinear", "border", True)[0, 0]

    def minimiser_argument(self, motion: Tensor, values: Tensor) -> Tensor:
        return _Step(self, motion[None]).costate(values[None, None])[0] / self.mesh.cell_size


class GridLaw(WeightedPopulation):
    """Weights that sample a smooth density."""

    def __init__(self, states: Tensor, controls: Tensor | None, weights: Tensor, cell_size: Tensor) -> None:
        super().__init__(states, controls, weights)
        self._cell_size = cell_size

    def share_below(self, level: Any, weights: Any = 1.0) -> Tensor:
        """An indicator would count whole cells. This smooth step is exact to sixth order in the cell."""
        weights = torch.as_tensor(weights).to(self._cell_size).expand_as(self._cell_size)
        u = (level - self._states @ weights[:, None]) / (0.8 * (weights * self._cell_size).norm() + 1e-300)
        density = torch.exp(-(u**2) / 2) / math.sqrt(2 * math.pi)
        return self.average(torch.special.ndtr(u) + density * u * (7 - u**2) / 8)


class _Step(Transition):
    def __init__(self, grid: Grid, motion: Tensor) -> None:
        self.grid, self.stencil, self.axes = grid, Stencil(grid.mesh.shape, motion), range(motion.shape[-1])
        self._coefficients = math.prod(nodes + 2 for nodes in grid.mesh.shape)
        self._weights = self.stencil.weights()
        self._arrays = self.stencil.index.numpy(), self._weights.numpy()
        self._last_read: tuple[Tensor, Tensor] | None = None

    @cached_property
    def _slopes(self) -> list[Tensor]:
        return [self.stencil.weights(axis) for axis in self.axes]

    def expect_on(self, date: int, values: Array) -> Array:
        index, weights = self._arrays
        return np.einsum("kws,kws->ks", self.grid.smooth(values).take(index[date]), weights[date])

    def carry_on(self, date: int, mass: Array) -> Array:
        index, weights = self._arrays
        spread = weights[date] * mass[:, None]
        landed = np.bincount(index[date].ravel(), spread.ravel(), self._coefficients)
        return self.grid.diffuse(landed.astype(float, copy=False))

    def expect(self, values: Tensor) -> Tensor:
        return (self._around(values) * self._weights).sum(-2)

    def costate(self, values: Tensor) -> Tensor:
        around = self._around(values)
        return torch.stack([(around * slope).sum(-2) for slope in self._slopes], -1)

    def curvature(self, values: Tensor) -> Tensor:
        around = self._around(values)
        upper = {
            (i, j): (around * self.stencil.weights(i, j)).sum(-2) for i in self.axes for j in self.axes[i:]
        }
        rows = [torch.stack([upper[min(i, j), max(i, j)] for j in self.axes], -1) for i in self.axes]
        return torch.stack(rows, -2)

    def displace(self, moved: Tensor) -> Tensor:
        spread = self._slopes[0] * moved[..., None, :, 0]
        for axis in self.axes[1:]:
            spread.addcmul_(self._slopes[axis], moved[..., None, :, axis])
        coefficients = moved.new_zeros(len(moved), self._coefficients)
        coefficients.scatter_add_(1, self.stencil.index.flatten(1), spread.flatten(1))
        return torch.from_numpy(self.grid.diffuse(coefficients.numpy().T)).T[:, None]

    def _around(self, values: Tensor) -> Tensor:
        """The coefficients that each landing reads."""
        if self._last_read is None or self._last_read[0] is not values:
            coefficients = torch.from_numpy(self.grid.smooth(values[:, 0].detach().numpy().T)).T.contiguous()
            index = self.stencil.index
            self._last_read = values, coefficients.gather(1, index.flatten(1)).view(index.shape)
        return self._last_read[1]
