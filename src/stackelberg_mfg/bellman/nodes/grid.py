"""A diffusion on a grid. On a uniform one, the motion is the next state's centre x + b dt, in cells."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor

from stackelberg_mfg.bellman.nodes.diffusion import Diffusion
from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.bellman.nodes.smoothing import SPLINE_VARIANCE, smoothing_factors
from stackelberg_mfg.bellman.nodes.space import FEW_NODES, Array, Space, Transition, apart, components
from stackelberg_mfg.bellman.nodes.splines import Stencil
from stackelberg_mfg.equations.population import Population, WeightedPopulation


class Grid(Space):
    """A `monotone` grid adds what noise it takes to keep every weight positive, however wide its cells."""

    smooth_law = True

    def __init__(self, diffusion: Diffusion, mesh: Mesh, monotone: bool) -> None:
        self.law_type = GridLaw
        self.diffusion, self.game, self.mesh = diffusion, diffusion.game, mesh
        self.x, self.stride = mesh.states, diffusion.spread / mesh.cell_size
        self.monotone, self._last_cell = monotone, mesh.cells[-1]

    @cached_property
    def initial(self) -> Tensor:  # type: ignore[override]
        return self.diffusion.initial_law(self.mesh)

    @abstractmethod
    def landing(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """The motion from any states, and not only from the nodes."""

    def law(self, mass: Tensor, controls: Tensor | None) -> Population:
        weights = (mass / mass.sum(-1, keepdim=True))[..., None]
        return self.law_type(self.x.expand(*mass.shape, -1), controls, weights, self.mesh)

    def expect_from(self, x: Tensor, landing: Tensor, values: Tensor) -> Tensor:
        """E V[n+1] for agents in any states x."""
        return self.transition(landing).expect(values)

    def joined(self, motions: Sequence[Tensor]) -> Tensor:
        """With their components `apart`."""
        return torch.cat([motion.movedim(-1, 0) for motion in motions], 2).movedim(0, -1)

    def by_node(self, terms: Tensor) -> Tensor:
        return sum(terms.unbind(-1)[1:], terms[..., 0])

    def like_motion(self, table: Tensor) -> Tensor:
        return table[..., None]

    def minimiser_argument(self, motion: Tensor, values: Tensor) -> Tensor:
        costate = self.transition(motion).costate(values)
        return (costate[..., : len(self.mesh.shape)] / self.mesh.cell_size).contiguous()


class UniformGrid(Grid):
    """For a constant σ and no bounds, where one kernel serves all nodes."""

    @cached_property
    def _cells(self) -> Tensor:
        return apart(self.mesh.cells)

    @cached_property
    def _factors(self) -> list[Any]:
        covariance = self.diffusion.step_covariance / torch.outer(self.mesh.cell_size, self.mesh.cell_size)
        if self.monotone:
            covariance = torch.diag(covariance.diagonal().clamp_min(SPLINE_VARIANCE))
        return smoothing_factors(self.mesh.shape, covariance.numpy())

    @cached_property
    def _transposes(self) -> list[Any]:
        return [factor.T for factor in reversed(self._factors)]

    @cached_property
    def smoothing(self) -> Array:
        """`smooth` as one matrix."""
        return self.smooth(np.eye(self.mesh.nodes))

    def smooth(self, values: Array) -> Array:
        """From values (nodes, ...) to the spline coefficients of E V(· + σΔW)."""
        for factor in self._factors:
            values = factor @ values
        return values

    def outlook(self, values: Array) -> Array:
        """Likewise, as an agent weighs a step."""
        return self.smooth(values)

    def diffuse(self, mass: Array) -> Array:
        """The transpose of `smooth`."""
        for factor in self._transposes:
            mass = factor @ mass
        return mass

    def motion(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        drift = self.game.drift(t, x, alpha, mu, lam)
        return torch.addcmul(self._cells, apart(drift), self.game.dt / self.mesh.cell_size)

    def landing(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.mesh.position(x + self.game.drift(t, x, alpha, mu, lam) * self.game.dt)

    def transition(self, motion: Tensor) -> Transition:
        return UniformStep(self, motion)

    def possible(self, motion: Tensor) -> Tensor:
        inside = (
            axis.clamp(0, nodes - 1) == axis
            for axis, nodes in zip(motion.unbind(-1), self.mesh.shape, strict=True)
        )
        return reduce(torch.logical_and, inside)

    def estimate(self, motion: Tensor, values: Tensor) -> Tensor:
        """By linear interpolation."""
        coefficients = self.outlook(values.numpy())
        if len(self.mesh.shape) == 1:
            cells = np.arange(-1.0, len(values) + 1)
            return torch.from_numpy(np.interp(motion.numpy()[..., 0], cells, coefficients))
        table = torch.from_numpy(coefficients).view(-1, self.mesh.shape[-1] + 2)
        cell = 2 / (self._last_cell + 2)
        return linearly(table, torch.addcmul(cell - 1, motion, cell))


def linearly(table: Tensor, where: Tensor) -> Tensor:
    """Read a table of one or two axes at places (choices, nodes, m), which run from −1 to 1 along each."""
    # An image's first coordinate runs along its rows. On a single row the second does not matter.
    image = table.reshape(1, -1) if where.shape[-1] == 1 else table.T
    places = apart(where.expand(1, -1, -1, 2))
    return torch.nn.functional.grid_sample(image[None, None], places, "bilinear", "border", True)[0, 0]


class GridLaw(WeightedPopulation):
    """Weights that sample a smooth density. Where the noise is narrower than a cell, some are negative."""

    def __init__(self, states: Tensor, controls: Tensor | None, weights: Tensor, mesh: Mesh) -> None:
        super().__init__(states, controls, weights)
        self.mesh = mesh

    @cached_property
    def variance(self) -> Tensor:
        return self.average((self._states - self.mean) ** 2).clamp_min(0)

    def share_below(self, level: Any, weights: Any = 1.0) -> Tensor:
        cell = self.mesh.cell_size
        weights = torch.as_tensor(weights).to(cell).expand_as(cell)
        return self.average(smooth_step(level - self._states @ weights[:, None], (weights * cell).norm()))


def smooth_step(distance: Tensor, cell: Tensor) -> Tensor:
    """An indicator of distance > 0 would count whole cells. This is exact to sixth order in the cell."""
    u = (distance / (0.8 * cell + 1e-100)).clamp(-30, 30)
    density = torch.exp(-(u**2) / 2) / math.sqrt(2 * math.pi)
    step: Tensor = torch.special.ndtr(u) + density * u * (7 - u**2) / 8
    return step


class UniformStep(Transition):
    def __init__(self, grid: UniformGrid, motion: Tensor) -> None:
        self.grid, self.motion, self.axes = grid, motion, range(motion.shape[-1])
        self.stencil, self._shape = Stencil(grid.mesh.shape, motion.flatten(0, -2)), motion.shape[:-1]
        self._last_read: tuple[Tensor, Array] | None = None

    @cached_property
    def matrices(self) -> Array | None:
        dates, choices, nodes = self._shape
        if choices > 1 or nodes > FEW_NODES:
            return None
        index, weights = self.stencil.index.numpy(), self.stencil.weights().numpy()
        rows = weights.T.ravel(), index.T.ravel(), np.arange(0, index.size + 1, len(index))
        reading = sparse.csr_array(rows, (dates * nodes, self.stencil.coefficients))
        matrices: Array = reading @ self.grid.smoothing
        return matrices.reshape(dates, 1, nodes, nodes)

    @cached_property
    def _by_date(self) -> list[tuple[NDArray[np.int64], Array]]:
        """The stencil's index and weights (4^m, choices, nodes)."""
        tables = self.stencil.index, self.stencil.weights()
        return list(zip(*(one.view(-1, *self._shape).numpy().swapaxes(0, 1) for one in tables), strict=True))

    @cached_property
    def _index(self) -> NDArray[np.int64]:
        """Into the coefficients of all dates."""
        first = np.arange(self._shape[0]).repeat(self._shape[1:].numel()) * self.stencil.coefficients
        index: NDArray[np.int64] = self.stencil.index.numpy() + first
        return index

    @cached_property
    def _slopes(self) -> Array:
        return np.stack([self.stencil.weights(axis).numpy() for axis in self.axes])

    def expect_on(self, date: int, values: Array) -> Array:
        index, weights = self._by_date[date]
        expected: Array = np.add.reduce(self._smooth(values, date).take(index) * weights)
        return expected

    def carry_on(self, date: int, mass: Array) -> Array:
        return self._diffuse(self._landed(date, mass), date)

    def _landed(self, date: int, mass: Array) -> Array:
        """On the spline coefficients, before the noise."""
        index, weights = self._by_date[date]
        landed = np.bincount(index.ravel(), (weights * mass).ravel(), self.stencil.coefficients)
        return landed.astype(float, copy=False)

    def _smooth(self, values: Array, dates: int | slice) -> Array:
        return self.grid.smooth(values)

    def _diffuse(self, mass: Array, dates: int | slice) -> Array:
        return self.grid.diffuse(mass)

    def expect(self, values: Tensor) -> Tensor:
        return self._read(values)

    def costate(self, values: Tensor) -> Tensor:
        return components([self._read(values, axis) for axis in self.axes])

    def curvature(self, values: Tensor) -> Tensor:
        upper = {(i, j): self._read(values, i, j) for i in self.axes for j in self.axes[i:]}
        return components([components([upper[min(i, j), max(i, j)] for j in self.axes]) for i in self.axes])

    def displace(self, moved: Tensor) -> Tensor:
        along = moved.detach().expand_as(self.motion).movedim(-1, 0).flatten(1).contiguous().numpy()
        spread = np.einsum("awp,ap->wp", self._slopes, along)
        landed = np.bincount(self._index.ravel(), spread.ravel(), len(moved) * self.stencil.coefficients)
        by_date = landed.astype(float, copy=False).reshape(len(moved), -1)
        return torch.from_numpy(self._diffuse(by_date.T, slice(None))).T[:, None]

    def _read(self, values: Tensor, *derivatives: int) -> Tensor:
        if self._last_read is None or self._last_read[0] is not values:
            coefficients = self._smooth(values.detach().numpy()[:, 0].T, slice(None)).T
            self._last_read = values, coefficients.take(self._index)
        return torch.from_numpy(self.stencil.read(self._last_read[1], *derivatives).reshape(self._shape))
