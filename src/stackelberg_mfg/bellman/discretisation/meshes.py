"""Where a diffusion's mesh lies for a given population, and how many nodes it can afford."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.control_problem import ControlProblem, Policy, neutral_control
from stackelberg_mfg.bellman.discretisation.base import Solved, Start
from stackelberg_mfg.bellman.equilibrium.mean_field import Flow, MeanFieldProblem
from stackelberg_mfg.bellman.nodes.graded_grid import grid_on
from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.bellman.nodes.typed_diffusion import diffusion_of
from stackelberg_mfg.equations.typed import own_dim

# By dimension: the least nodes an axis at level 0, its nodes a standard deviation, and each level's factor.
_LEAST_NODES = {1: 48, 2: 24}
_NODES_A_DEVIATION = {1: 3.0, 2: 1.8}
LEVELS = {1: (1, 3.5, 7, 14, 28), 2: (1, 2, 3, 4.5)}
# Nodes times dates that a search may use at level 0, and at any level.
_MOST_NODES = {1: (20_000, 120_000), 2: (40_000, 200_000)}
# The weights that a graded grid may hold, and over how many of a usual step's deviations they lie.
_MOST_WEIGHTS, _BAND = 6e5, 13


class Meshes:
    """Boxes are given by their lowest and highest corner, in the coordinates of the `chart`."""

    def __init__(self, game: Any) -> None:
        self.game, self.diffusion, self.m = game, diffusion_of(game), own_dim(game)
        self.chart = self.diffusion.chart

    def room_for(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """A box around paths (dates, agents, m), and their usual standard deviation."""
        places = self.chart.coordinate(states[..., : self.m])
        deviation = self.usual(torch.stack([own.std(1) for own in self.diffusion.by_type(states, places)], 1))
        extent = torch.stack(places.flatten(0, 1).aminmax(dim=0))
        return extent + torch.tensor([[-1], [1]]) * deviation, deviation

    def usual(self, deviations: Tensor) -> Tensor:
        """From standard deviations (dates, types, m), that of the narrowest type."""
        return deviations.quantile(0.4, 0).amin(0).maximum(self.diffusion.step_deviation)

    def mesh_around(
        self, facing: ControlProblem, extent: Tensor, deviation: Tensor, level: int, choices: int = 1
    ) -> Mesh:
        """For a population within `extent`, whose standard deviation is usually `deviation`."""
        margin = 0.06 * (extent[1] - extent[0]) + 2 * self.diffusion.step_deviation
        box = self.finite_part(facing, torch.stack([extent[0] - margin, extent[1] + margin]))
        return self.covering(box, deviation, level, choices)

    def moved(self, solved: Solved, mesh: Mesh) -> Start:
        old, flow = mesh_of(solved), solved.flow
        controls = solved.problem.controls.clamp(self.diffusion.moved(old, flow.controls, mesh))
        shares = self.diffusion.moved(old, flow.probabilities[..., None], mesh)[..., 0].clamp_min(0)
        mass = self.diffusion.mass_of(mesh.law_from(old, self.diffusion.laws(flow.mass)))
        mass[0] = self.diffusion.initial_law(mesh)
        return Start(Flow(mass, controls, shares / shares.sum(1, keepdim=True), flow.price), mesh)

    def covering(self, box: Tensor, deviation: Tensor, level: int, choices: int = 1) -> Mesh:
        m = self.m
        shape = ((box[1] - box[0]) / deviation * _NODES_A_DEVIATION[m]).clamp_min(_LEAST_NODES[m]) * LEVELS[
            m
        ][level]
        least = _LEAST_NODES[m] * LEVELS[m][min(level, 1)]
        most = _MOST_NODES[m][level > 0] / self.game.time_steps / len(self.diffusion.shares) ** 0.5
        noisy = any(
            part.varies or part.step_covariance.any() for part in self.diffusion.parts or [self.diffusion]
        )
        band = _BAND * float(self.diffusion.step_deviation[0] / (box[1, 0] - box[0, 0])) if noisy else 0.02
        most = min(max(most, least**m), self.most_graded_nodes(min(band, 1.0), choices))
        shape = (
            (shape * min(1, most / float(shape.prod())) ** (1 / m)).clamp(12, 40 * _LEAST_NODES[m]).round()
        )
        return self.diffusion.mesh(box, shape)

    def most_graded_nodes(self, band: float, choices: int = 1) -> float:
        """Each has weights of its own: on this share of a line's nodes, or along both axes of a plane."""
        if not self.diffusion.graded:
            return math.inf
        weights = _MOST_WEIGHTS / (self.game.time_steps * len(self.diffusion.shares) * choices)
        if self.m == 1:
            return max(math.sqrt(weights / band), 2 * _LEAST_NODES[1])
        return max(math.cbrt(weights), _LEAST_NODES[2]) ** 2

    def first_mesh(self, policy: Policy) -> Mesh:
        diffusion = self.diffusion
        starts = diffusion.starts[diffusion.start_weights > 1e-5 * diffusion.start_weights.max()]
        box = union(
            diffusion.origin + torch.tensor([[-5.5], [5.5]]) * diffusion.spread,
            torch.stack(starts.aminmax(dim=0)),
        )
        box = self.chart.coordinate(box)
        trial = MeanFieldProblem(
            self.game, grid_on(diffusion, self.covering(box, diffusion.width, 0)), policy
        )
        return self.covering(self.finite_part(trial.facing(trial.resting, policy), box), diffusion.width, 0)

    @torch.no_grad()
    def finite_part(self, facing: ControlProblem, box: Tensor) -> Tensor:
        """The part of the box, around the start, in which the equations have values. A log may have none."""
        box = self.chart.within(box)
        mesh = self.diffusion.mesh(box, torch.full((self.m,), 101 if self.m == 1 else 21))
        problem = replace(facing, space=grid_on(self.diffusion, mesh))
        neutral = neutral_control(self.game).view(1, 1, 1, -1)
        cost, motion = problem.stage(neutral, slice(facing.dates - 1, facing.dates))
        finite = (cost + motion.sum(-1) + problem.terminal()).isfinite().reshape(-1, mesh.nodes).all(0)
        box = box.clone()
        for place in mesh.coordinates[~finite]:
            if ((place >= box[0]) & (place <= box[1])).all():
                offset = (place - self.diffusion.anchor) / mesh.cell_size
                axis = int(offset.abs().argmax())
                side = int(offset[axis] > 0)
                box[side, axis] = place[axis] - (2 * side - 1) * 2.5 * mesh.cell_size[axis]
        return box if (box[1] > box[0]).all() else mesh.box


def mesh_of(solved: Solved) -> Mesh:
    assert solved.start.mesh is not None
    return solved.start.mesh


def union(one: Tensor, other: Tensor) -> Tensor:
    return torch.stack([one[0].minimum(other[0]), one[1].maximum(other[1])])


def widened(box: Tensor, factor: float) -> Tensor:
    return box.mean(0) + (box - box.mean(0)) * factor
