"""What every grid of one game shares: its initial law as a quadrature rule, its noise and its scales."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.bellman.nodes.graded_mesh import GradedChart
from stackelberg_mfg.bellman.nodes.mesh import Chart, Mesh
from stackelberg_mfg.equations.bounds import as_bounds
from stackelberg_mfg.equations.declarations import declares
from stackelberg_mfg.equations.global_generator import global_generator_seeded
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.state_bounds import StateBounds
from stackelberg_mfg.equations.view import as_written
from stackelberg_mfg.equations.volatility import constant_volatility, volatility_at

_NODES = {1: 4001, 2: 161}
_REACH = 6.5
# A bound within this many spreads gets cells about `_EVEN` times as narrow as the start's. Without such a
# bound, cells are about even for `_EVEN` spreads around the start.
_NEAR, _EVEN = 4.0, 3.0


def needs_grading(game: Any) -> bool:
    """Whether one kernel for all nodes will not do."""
    return declares(as_written(game), "volatility") or StateBounds.of(game, torch.empty(0)) is not None


class Diffusion:
    """`origin` is the initial mean, and `spread` about the standard deviation at T without any drift.

    In the `chart` of the game's meshes they are `anchor` and `width`, and a step's is `step_deviation`.
    A table has a row for each node in each of the `parts`, which are the types of agent if there are any.
    """

    parts: Sequence["Diffusion"] = ()
    shares = torch.ones(1, dtype=torch.float64)

    def __init__(self, game: Any) -> None:
        self.game, m = game, game.state_dim
        axis = torch.linspace(-_REACH, _REACH, _NODES[m], dtype=torch.float64)
        self.bounds, self.varies = StateBounds.of(game, axis), declares(game, "volatility")
        normal = torch.cartesian_prod(*[axis] * m).view(-1, m)
        if self.bounds and m == 2:
            # Turned, so that no whole row of the rule lies just within a bound or just beyond it.
            golden = (math.sqrt(5) - 1) / 2
            normal = normal @ axis.new_tensor([[1, golden], [-golden, 1]]) / math.hypot(1, golden)
        self.start_weights = (-normal.square().sum(1) / 2).softmax(0)
        with global_generator_seeded(0, normal):
            self.starts = self.kept_inside(game.initial_state(normal[None])[0].double())
        first = self.starts[0]
        self.origin = first + self.start_weights @ (self.starts - first)

        sigma = axis.new_zeros(m, 1) if self.varies else constant_volatility(game, axis)
        # Of one step, unless it varies.
        self.step_covariance = sigma @ sigma.T * game.dt
        variance, noise = (
            self.start_weights @ (self.starts - self.origin) ** 2,
            self.step_covariance.diagonal(),
        )
        self.spread, step = (variance + noise * game.time_steps).sqrt(), noise.sqrt()
        if not noise.all():
            self.spread = self.spread.where(noise > 0, game.engine().unit[:m].to(axis))
            step = step.where(noise > 0, self.spread / math.sqrt(game.time_steps))
        self._choose_chart(step)

    def _choose_chart(self, step: Tensor) -> None:
        self.graded = self.varies or self.bounds is not None
        self.chart = self._graded_chart() if self.graded else Chart()
        self.anchor, stretch = self.chart.coordinate(self.origin), self.chart.stretch(self.origin)
        self.width, self.step_deviation = self.spread / stretch, step / stretch

    def initial_law(self, mesh: Mesh) -> Tensor:
        return mesh.deposit(self.starts, self.start_weights)

    def laws(self, mass: Tensor) -> Tensor:
        """From a table's mass (..., rows) to each type's own law (..., types, nodes)."""
        return mass.unflatten(-1, (len(self.shares), -1)) / self.shares[:, None]

    def mass_of(self, laws: Tensor) -> Tensor:
        return (laws * self.shares[:, None]).flatten(-2)

    def by_type(self, x: Tensor, table: Tensor) -> list[Tensor]:
        """Each type's rows of a table (..., agents, k) that belongs to the states x."""
        return [table]

    def read(self, mesh: Mesh, table: Tensor, x: Tensor) -> Tensor:
        """As `Mesh.read`."""
        return mesh.read(table, x)

    def moved(self, old: Mesh, table: Tensor, new: Mesh) -> Tensor:
        """A table (..., rows, k) on another mesh."""
        return old.read(table.unflatten(-2, (len(self.shares), -1)), new.states).flatten(-3, -2)

    def nearest(self, mesh: Mesh, x: Tensor) -> Tensor:
        return mesh.nearest(x)

    def first_states(self, normal: Tensor) -> Tensor:
        """Of independent agents, from standard normals (agents, m)."""
        return self.kept_inside(self.game.initial_state(normal[None])[0].double())

    def mesh(self, box: Tensor, shape: Tensor) -> Mesh:
        return self.chart.covering(box, shape, self.anchor)

    def kept_inside(self, x: Tensor) -> Tensor:
        return self.bounds.clamp(x) if self.bounds else x

    def covariance(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """Of one step, shaped (..., m, m)."""
        if not self.varies:
            return self.step_covariance
        sigma = volatility_at(self.game, t, x, self._off_its_bounds(alpha), mu, lam)
        covariance: Tensor = (sigma[..., :, None, :] * sigma[..., None, :, :]).sum(-1) * self.game.dt
        return covariance

    def step(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor, normal: Tensor
    ) -> Tensor:
        """The next states, from standard normals of their shape."""
        shock = (_root(self.covariance(t, x, alpha, mu, lam)) * normal[..., None, :]).sum(-1)
        landed = self.kept_inside(x + self.game.drift(t, x, alpha, mu, lam) * self.game.dt + shock)
        return torch.where(self.bounds.absorbed(x), x, landed) if self.bounds else landed

    def _off_its_bounds(self, alpha: Tensor) -> Tensor:
        """By a hair. A volatility √α has no derivative at zero, though its square has."""
        bounds = as_bounds("control_bounds", self.game.control_bounds, self.game.control_dim, alpha)
        if bounds is None or not alpha.requires_grad:
            return alpha
        hair = 1e-10 * (bounds[1] - bounds[0]).nan_to_num(posinf=1.0)
        return alpha + (alpha.clamp(bounds[0] + hair, bounds[1] - hair) - alpha).detach()

    def _graded_chart(self) -> GradedChart:
        open_end = torch.full_like(self.origin, math.inf)
        low, high = (self.bounds.low, self.bounds.high) if self.bounds else (-open_end, open_end)
        if self.varies and not self.bounds and (self.origin > 0).any():
            low = low.where((self.origin <= 0) | self._finite_at_zero(), 0)
        near_low, near_high = ((end - self.origin).abs() < _NEAR * self.spread for end in (low, high))
        centre = torch.where(near_low == near_high, self.origin, torch.where(near_low, low, high))
        toward_bound = (self.origin - centre).abs().maximum(self.spread) / _EVEN
        scale = torch.where(near_low == near_high, _EVEN * self.spread, toward_bound)
        return GradedChart(*(tuple(row.tolist()) for row in (centre, scale, low, high)))

    @torch.no_grad()
    def _finite_at_zero(self) -> Tensor:
        """For each component. A grid stays short of a pole there, such as that of a wealth's utility."""
        probe, finite = self.game.engine().probe(2, 1, 4), []
        for axis in range(len(self.origin)):
            there = replace(probe, x=probe.x.index_fill(-1, torch.tensor(axis), 0))
            results = map(there.call, ("drift", "running_cost", "terminal_cost"))
            finite.append(all(result.isfinite().all() for result in results))
        return torch.tensor(finite)


def _root(covariance: Tensor) -> Tensor:
    """The Cholesky factor in one or two dimensions, also of a singular covariance."""
    first = covariance[..., :1, :1].sqrt()
    column = torch.where(first > 0, covariance[..., :1] / first, 0)
    rest = (covariance - column * column.mT).diagonal(0, -2, -1).clamp_min(0).sqrt()
    return torch.cat([column, torch.diag_embed(rest)[..., 1:]], -1)
