"""A uniform grid for risk-sensitive agents, who weigh a step by log E exp(R V) / R in place of E V.

The difference is a premium, which is added to the smoothed values. It is summed in logarithms, over evenly
spaced shocks along each direction of the noise in turn. Laws still move by the true noise.
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from stackelberg_mfg.bellman.nodes.grid import UniformGrid, UniformStep
from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.bellman.nodes.smoothing import smoothing_factors
from stackelberg_mfg.bellman.nodes.space import Array, Transition
from stackelberg_mfg.bellman.nodes.splines import lagrange_weights
from stackelberg_mfg.equations.risk import aversion_of

# In standard deviations: the largest shock, those that count as far out and, by dimension, the widest gap.
_REACH, _FAR, _WIDEST_GAP = 6.4, 6.1, {1: 0.4, 2: 0.8}


class RiskyGrid(UniformGrid):
    def transition(self, motion: Tensor) -> Transition:
        return _AverseStep(self, motion)

    def outlook(self, values: Array) -> Array:
        return self.smooth(values) + self.as_coefficients(self.premium(values)[0])

    def premium(self, values: Array) -> tuple[Array, list[Array]]:
        """For values (nodes, ...). Also the tilted weights (shocks, nodes, ...) along each direction."""
        aversion, weights, mean, tilts = self._aversion, self.weights(values.ndim), values, []
        for reader, averager in zip(self.readers, self.averagers, strict=True):
            exponents = aversion * (reader @ values).reshape(len(weights), *values.shape)
            top = exponents.max(0)
            tilted = weights * np.exp(exponents - top)
            total = tilted.sum(0)
            values, mean = (top + np.log(total)) / aversion, averager @ mean
            tilts.append(tilted / total)
        return values - mean, tilts

    def weights(self, axes: int) -> Array:
        density = np.exp(-(self.shocks**2) / 2)
        weights: Array = (density / density.sum()).reshape(-1, *(1,) * axes)
        return weights

    @cached_property
    def shocks(self) -> Array:
        """At most a cell apart. Otherwise a jump in the values would ripple, and make false valleys."""
        deviation = float((self.diffusion.step_covariance.diagonal().sqrt() / self.mesh.cell_size).max())
        gap = 1 / max(deviation, 1 / _WIDEST_GAP[len(self.mesh.shape)])
        count = np.ceil(_REACH / gap)
        shocks: Array = gap * np.arange(-count, count + 1)
        return shocks

    def as_coefficients(self, table: Array) -> Array:
        for factor in self.fitting:
            table = factor @ table
        return table

    def on_nodes(self, coefficients: Array) -> Array:
        """The transpose of `as_coefficients`."""
        for factor in reversed(self.fitting):
            coefficients = factor.T @ coefficients
        return coefficients

    @cached_property
    def fitting(self) -> list[Any]:
        return smoothing_factors(self.mesh.shape, np.zeros((len(self.mesh.shape),) * 2))

    @cached_property
    def readers(self) -> list[sparse.csr_array]:
        """For each direction of the noise, from values on the nodes to those after each shock."""
        mesh = self.mesh
        covariance = self.diffusion.step_covariance / torch.outer(mesh.cell_size, mesh.cell_size)
        variances, axes = torch.linalg.eigh(covariance)
        directions = (axes * variances.clamp_min(0).sqrt()).T[variances > 1e-12 * variances.max()]
        shocks = torch.from_numpy(self.shocks)[:, None, None]
        return [_reader(mesh, (mesh.cells + shocks * direction).flatten(0, 1)) for direction in directions]

    @cached_property
    def averagers(self) -> list[sparse.csr_array]:
        summing = sparse.kron(self.weights(1).T, sparse.eye_array(self.mesh.nodes), format="csr")
        return [summing @ reader for reader in self.readers]

    @cached_property
    def _aversion(self) -> float:
        return aversion_of(self.game)


def _reader(mesh: Mesh, positions: Tensor) -> sparse.csr_array:
    """Cubic interpolation. Beyond the grid, values continue along straight lines."""
    inside = positions.clamp(mesh.cells[0], mesh.cells[-1])
    beyond = (positions - inside).abs().amax(1)
    inward = inside - (positions - inside) / beyond.clamp_min(1e-12)[:, None]
    (near, weights), (far, far_weights) = (lagrange_weights(mesh.shape, one) for one in (inside, inward))
    columns, entries = torch.cat([near, far]), torch.cat([weights * (1 + beyond), -far_weights * beyond])
    rows = torch.arange(len(positions)).expand_as(columns)
    kept = entries.abs() > 1e-14
    places = rows[kept].numpy(), columns[kept].numpy()
    return sparse.csr_array((entries[kept].numpy(), places), (len(positions), mesh.nodes))


class _RiskyStep(UniformStep):
    """The grid's own smoothing is not all of it."""

    grid: RiskyGrid

    @cached_property
    def matrices(self) -> None:
        return None


class _AverseStep(_RiskyStep):
    @property
    def true_law(self) -> Transition:
        return UniformStep(self.grid, self.motion)

    def tilted(self, values: Tensor) -> "TiltedStep":
        return TiltedStep(self.grid, self.motion, values)

    def _smooth(self, values: Array, dates: int | slice) -> Array:
        return self.grid.outlook(values)


class TiltedStep(_RiskyStep):
    """The step under the noise that an agent acts as if she expected, given her values (dates, 1, nodes)."""

    def __init__(self, grid: RiskyGrid, motion: Tensor, values: Tensor) -> None:
        super().__init__(grid, motion)
        self._tilts = grid.premium(values[:, 0].detach().numpy().T)[1]

    def farthest_share(self, occupation: Tensor) -> float:
        """Of the mass (dates, choices, nodes), the most that takes the largest shocks on any date."""
        landed = np.stack([self._landed(*row) for row in enumerate(occupation.numpy())], 1)
        mass, far = self.grid.on_nodes(landed), np.abs(self.grid.shocks) > _FAR
        return max((float((mass * tilt[far].sum(0)).sum(0).max()) for tilt in self._tilts), default=0.0)

    def _smooth(self, values: Array, dates: int | slice) -> Array:
        grid, tilted, mean = self.grid, values, values
        for reader, averager, tilt in zip(grid.readers, grid.averagers, self._tilts, strict=True):
            tilted = (tilt[..., dates] * (reader @ tilted).reshape(len(tilt), *values.shape)).sum(0)
            mean = averager @ mean
        return grid.smooth(values) + grid.as_coefficients(tilted - mean)

    def _diffuse(self, mass: Array, dates: int | slice) -> Array:
        grid = self.grid
        tilted = mean = grid.on_nodes(mass)
        for reader, averager, tilt in zip(
            grid.readers[::-1], grid.averagers[::-1], self._tilts[::-1], strict=True
        ):
            tilted = reader.T @ (tilt[..., dates] * tilted).reshape(-1, *mass.shape[1:])
            mean = averager.T @ mean
        return grid.diffuse(mass) + tilted - mean
