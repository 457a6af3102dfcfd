"""A grid that holds the agents wherever they go, and wherever they could profitably go."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.best_response import best_response, valleys
from stackelberg_mfg.bellman.agent.control_problem import ControlProblem, Policy, neutral_control
from stackelberg_mfg.bellman.agent.control_set import ControlSet
from stackelberg_mfg.bellman.agent.passes import law_of
from stackelberg_mfg.bellman.agent.policy_iteration import NotFinite
from stackelberg_mfg.bellman.discretisation.base import Discretisation, Solved, Start, solved_on
from stackelberg_mfg.bellman.equilibrium.mean_field import Flow, MeanFieldProblem
from stackelberg_mfg.bellman.nodes.graded_grid import grid_on
from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.bellman.nodes.typed_diffusion import diffusion_of
from stackelberg_mfg.engine.queries import Queries, shared_along
from stackelberg_mfg.equations.typed import MOST_APART, own_dim

# By dimension: the least nodes an axis at level 0, its nodes a standard deviation, and each level's factor.
_LEAST_NODES = {1: 48, 2: 24}
_NODES_A_DEVIATION = {1: 3.0, 2: 1.8}
_ROUGH_NODES = {1: 72, 2: 28}
_LEVELS = {1: (1, 3.5, 7, 14, 28), 2: (1, 2, 3, 4.5)}
# Nodes times dates that a search may use at level 0, and at any level.
_MOST_NODES = {1: (20_000, 120_000), 2: (40_000, 200_000)}
# By dimension: how many times as wide the grids are that look for distant prizes, and their nodes an axis.
WIDE_GRIDS = {1: ((4, 201), (20, 301)), 2: ((4, 45),)}
# The weights that a graded grid may hold, and over how many of a usual step's deviations they lie.
_MOST_WEIGHTS, _BAND = 6e5, 13
_TAIL = 2e-6
_MOST_FITS = 12


class FittedGrid(Discretisation):
    def __init__(self, game: Any) -> None:
        super().__init__(game)
        self.diffusion, self.m = diffusion_of(game), own_dim(game)
        self.chart = self.diffusion.chart
        self._problems: dict[Mesh, MeanFieldProblem] = {}

    def forget(self) -> None:
        self._problems = {}

    def problem(self, policy: Policy, mesh: Mesh | None = None) -> MeanFieldProblem:
        mesh = mesh or self._first_mesh(policy)
        if mesh not in self._problems:
            self._problems = dict(list(self._problems.items())[-3:])
            self._problems[mesh] = MeanFieldProblem(self.game, grid_on(self.diffusion, mesh), policy)
        return self._problems[mesh]

    def solve(self, policy: Policy, start: Start | None, accuracy: float, anywhere: bool) -> Solved:
        mesh = start.mesh if start and start.mesh else self._first_mesh(policy)
        return solved_on(self.problem(policy, mesh), mesh, policy, start, accuracy, anywhere)

    def fit(self, policy: Policy, start: Start | None, accuracy: float, anywhere: bool, level: int) -> Solved:
        local = self.solve(policy, start, accuracy, False)
        local, kept = self._followed(local, self.diffusion.anchor.expand(2, -1), accuracy, False, level)
        if not anywhere:
            return local
        solved = self.solve(policy, local.start, accuracy, True)
        if not (solved.found or local.found) or not self.holds(local):
            return solved
        problem, flow, mesh = solved.problem, solved.flow, _mesh(solved)
        far = self.tempting(problem.facing(flow, policy), problem.controls, mesh, flow.controls)
        if far is not None:
            kept = _union(mesh.box, far)
            solved = self.solve(
                policy, self.moved(solved, self._mesh_for(solved, level, kept)), accuracy, True
            )
        return self._followed(solved, kept, accuracy, True, level)[0]

    def _followed(
        self, solved: Solved, kept: Tensor, accuracy: float, anywhere: bool, level: int
    ) -> tuple[Solved, Tensor]:
        """Move the mesh until it suits the population. It covers the box `kept`, which is also returned."""
        for _ in range(_MOST_FITS):
            if not solved.flow.mass.isfinite().all():
                break
            mesh, holds = _mesh(solved), self.holds(solved)
            wanted = self._mesh_for(solved, level if holds else 0, kept)
            if wanted == mesh or (holds and (not solved.found or _alike(mesh, wanted))):
                break
            if not holds:
                # A box that has been needed once is kept, lest it grow and shrink in turn.
                kept = _union(kept, mesh.extent(self.diffusion.laws(solved.reach), _TAIL))
            # Where agents split at a watershed there is no equilibrium without both valleys.
            both = anywhere or not solved.found or solved.flow.controls.shape[1] > 1
            solved = self.solve(solved.policy, self.moved(solved, wanted), accuracy, both)
        return solved, kept

    def roughly(self, policy: Policy, start: Start | None, accuracy: float) -> Solved:
        solved = self.solve(policy, start, accuracy, False)
        for _ in range(_MOST_FITS // 2):
            if self.holds(solved) or not solved.flow.mass.isfinite().all():
                break
            wanted = self._mesh_for(solved, 0, self.diffusion.anchor.expand(2, -1))
            shape = torch.tensor(wanted.shape).clamp_max(_ROUGH_NODES[self.m])
            solved = self.solve(
                policy,
                self.moved(solved, self.diffusion.mesh(wanted.box, shape)),
                accuracy,
                False,
            )
        return solved

    def as_finely_as(self, model: Solved, solved: Solved, accuracy: float) -> Solved:
        box, fine = _mesh(solved).box, _mesh(model)
        shape = ((box[1] - box[0]) / fine.cell_size + 2).ceil().minimum(1.5 * torch.tensor(fine.shape))
        return self.solve(
            solved.policy,
            self.moved(solved, self.diffusion.mesh(box, shape)),
            accuracy,
            True,
        )

    def finer(self, solved: Solved, accuracy: float) -> Solved:
        mesh, factor = _mesh(solved), 2 if self.m == 1 else 1.5
        finer = self.diffusion.mesh(mesh.box, (torch.tensor(mesh.shape) * factor).round() + 1)
        return self.solve(
            solved.policy, self.moved(solved, finer), accuracy, solved.flow.controls.shape[1] > 1
        )

    def can_refine(self, solved: Solved, level: int) -> bool:
        mesh = _mesh(solved)
        return (
            level < len(_LEVELS[self.m]) and self._mesh_for(solved, level, mesh.box).nodes > 1.4 * mesh.nodes
        )

    def holds(self, solved: Solved) -> bool:
        mesh = _mesh(solved)
        extent, box = mesh.extent(self.diffusion.laws(solved.reach), 20 * _TAIL), mesh.box
        limit = self._finite_part(solved.problem.facing(solved.flow, solved.policy), _widened(box, 1.2))
        return bool(
            (((extent - box).abs() > mesh.cell_size / 2) | ((limit - box).abs() < mesh.cell_size)).all()
        )

    def distant_starts(self, solved: Solved) -> Iterator[Start]:
        """The law shifted near and far along each axis, along the diagonals, and drawn together or apart.

        With types, one of them is also shifted away from the others.
        """
        mesh, flow, controls = _mesh(solved), solved.flow, solved.problem.controls
        mean = self.chart.state(mesh.moments(self._laws(solved))[0].mean((0, 1)))
        sides = torch.tensor([side for side in itertools.product((-1.0, 0, 1), repeat=self.m) if any(side)])
        moves = [(side * far, 1.0) for side in sides for far in ((3, 12) if side.norm() == 1 else (6,))]
        facing = solved.problem.facing(flow, solved.policy)
        moves += [(0 * sides[0], 0.3), (0 * sides[0], 2.5)]
        apart = (2 * torch.eye(types := len(self.diffusion.shares)) - 1)[1 : 1 + MOST_APART, :, None]
        moves += [(3 * side * signs, 1.0) for signs in apart for side in sides if side.norm() == 1]
        for shift, stretch in moves:
            shift = shift.expand(types, -1)[:, None]
            places = mean + (mesh.states - mean) * stretch + shift * self.diffusion.spread
            reach = self.chart.coordinate(torch.stack(places.flatten(0, 1).aminmax(dim=0)))
            box = self._finite_part(facing, _union(mesh.box, reach))
            wide = self.covering(box, self.diffusion.width, 0)
            moved = self.moved(solved, wide).flow
            parts = zip(places, flow.mass[1:].chunk(types, -1), strict=True)
            mass = torch.cat([moved.mass[:1], torch.cat([wide.deposit(*part) for part in parts], -1)])
            if self.diffusion.bounds:
                # With everyone on a bound, such as no capital at all, the equations may have no value.
                mass = mass.lerp(moved.mass, 0.1)
            # Those who went that way also pushed that way, and agents may read the others' controls.
            push = shift[..., : len(controls.unit)] if len(controls.unit) <= self.m else shift.mean(-1, True)
            push = push.expand(-1, wide.nodes, -1).flatten(0, 1)
            alpha = controls.clamp(moved.controls + push * controls.unit * solved.problem.reads_controls)
            yield Start(replace(moved, mass=mass, controls=alpha), wide)

    def profile(self, solved: Solved) -> Tensor:
        mean, deviation = _mesh(solved).moments(self._laws(solved))
        return torch.stack([mean - self.diffusion.anchor, deviation]) / self.diffusion.width

    def start_near(self, queries: Queries, policy: Policy) -> Start:
        paths = queries.reference_paths()
        states, played = torch.from_numpy(paths.states), torch.from_numpy(paths.controls)
        extent, deviation = self.room_for(states)
        trial = self.problem(policy, self.covering(extent, deviation, 0))
        mesh = self.mesh_around(trial.facing(trial.resting, policy), extent, deviation, 1)
        laws = [
            torch.stack([mesh.deposit(x, torch.full_like(x[:, 0], 1 / len(x))) for x in own])
            for own in self.diffusion.by_type(states, states[..., : self.m])
        ]
        mass = self.diffusion.mass_of(torch.stack(laws, 1))[:, None]
        mass[0] = self.diffusion.initial_law(mesh)
        means = torch.stack([own.mean(1) for own in self.diffusion.by_type(states, played)], 1)
        controls = means.repeat_interleave(mesh.nodes, 1)[:, None]
        return Start(Flow(mass, controls, torch.ones_like(mass[1:]), shared_along(paths).price), mesh)

    def room_for(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """A box around paths (dates, agents, m), and their usual standard deviation."""
        places = self.chart.coordinate(states[..., : self.m])
        deviation = self._usual(
            torch.stack([own.std(1) for own in self.diffusion.by_type(states, places)], 1)
        )
        extent = torch.stack(places.flatten(0, 1).aminmax(dim=0))
        return extent + torch.tensor([[-1], [1]]) * deviation, deviation

    def _usual(self, deviations: Tensor) -> Tensor:
        """From standard deviations (dates, types, m), that of the narrowest type."""
        return deviations.quantile(0.4, 0).amin(0).maximum(self.diffusion.step_deviation)

    def _laws(self, solved: Solved) -> Tensor:
        return self.diffusion.laws(solved.flow.mass[:, 0])

    def deviation_width(self, solved: Solved) -> str:
        return self.scan_width(_mesh(solved))

    def scan_width(self, mesh: Mesh) -> str:
        box = " × ".join(f"[{low:.4g}, {high:.4g}]" for low, high in mesh.states[[0, -1]].T.tolist())
        return (
            f"Dynamic programming over all controls on {mesh.nodes} nodes in {box}, and coarsely on a grid "
            f"{WIDE_GRIDS[self.m][-1][0]} times as wide."
        )

    def moved(self, solved: Solved, mesh: Mesh) -> Start:
        old, flow = _mesh(solved), solved.flow
        controls = solved.problem.controls.clamp(self.diffusion.moved(old, flow.controls, mesh))
        shares = self.diffusion.moved(old, flow.probabilities[..., None], mesh)[..., 0].clamp_min(0)
        mass = self.diffusion.mass_of(mesh.law_from(old, self.diffusion.laws(flow.mass)))
        mass[0] = self.diffusion.initial_law(mesh)
        return Start(Flow(mass, controls, shares / shares.sum(1, keepdim=True), flow.price), mesh)

    @torch.no_grad()
    def tempting(
        self, facing: ControlProblem, controls: ControlSet, mesh: Mesh, alpha: Tensor
    ) -> Tensor | None:
        """The box to which agents would go if the grid were far wider, unless they would stay on this one."""
        for factor, nodes in WIDE_GRIDS[self.m]:
            box = self.chart.coordinate(_widened(self.chart.state(mesh.box), factor))
            if box.equal(mesh.box):
                break  # The bounds leave nowhere else to go.
            shape = torch.full((self.m,), round(min(nodes, self._most_graded_nodes(1) ** (1 / self.m))))
            wide = self.diffusion.mesh(self._finite_part(facing, box), shape)
            problem = replace(facing, space=grid_on(self.diffusion, wide, monotone=True))
            try:
                response = best_response(
                    problem,
                    controls,
                    controls.clamp(self.diffusion.moved(mesh, alpha[:, :1], wide)),
                    rough=True,
                )
            except NotFinite:
                continue
            best, grid = valleys(response, controls)[0][:, :1], grid_on(self.diffusion, wide)
            mass = law_of(
                grid.transition(problem.stage(best)[1]), torch.ones_like(best[..., 0]), grid.initial
            )
            bulk = wide.extent(self.diffusion.laws(mass), 0.03)
            if ((bulk[0] < mesh.box[0] - wide.cell_size) | (bulk[1] > mesh.box[1] + wide.cell_size)).any():
                return bulk + torch.tensor([[-1], [1]]) * (3 * self.diffusion.width + wide.cell_size)
        return None

    def mesh_around(
        self, facing: ControlProblem, extent: Tensor, deviation: Tensor, level: int, choices: int = 1
    ) -> Mesh:
        """For a population within `extent`, whose standard deviation is usually `deviation`."""
        margin = 0.06 * (extent[1] - extent[0]) + 2 * self.diffusion.step_deviation
        box = self._finite_part(facing, torch.stack([extent[0] - margin, extent[1] + margin]))
        return self.covering(box, deviation, level, choices)

    def _mesh_for(self, solved: Solved, level: int, seen: Tensor) -> Mesh:
        mesh, mass = _mesh(solved), self._laws(solved)
        extent, (mean, deviation) = mesh.extent(self.diffusion.laws(solved.reach), _TAIL), mesh.moments(mass)
        if not self.holds(solved):
            # The mean stays right when agents leave the grid, so it says how far they have gone.
            reach = 5 * self.diffusion.width
            beyond = _union(
                _widened(mesh.box, 1.6), torch.stack([mean.amin((0, 1)) - reach, mean.amax((0, 1)) + reach])
            )
            extent = torch.where((extent - mesh.box).abs() < 1.5 * mesh.cell_size, beyond, extent)
        usual = self._usual(deviation)
        facing = solved.problem.facing(solved.flow, solved.policy)
        return self.mesh_around(facing, _union(extent, seen), usual, level, solved.flow.controls.shape[1])

    def covering(self, box: Tensor, deviation: Tensor, level: int, choices: int = 1) -> Mesh:
        m = self.m
        shape = ((box[1] - box[0]) / deviation * _NODES_A_DEVIATION[m]).clamp_min(_LEAST_NODES[m]) * _LEVELS[
            m
        ][level]
        least = _LEAST_NODES[m] * _LEVELS[m][min(level, 1)]
        most = _MOST_NODES[m][level > 0] / self.game.time_steps / len(self.diffusion.shares) ** 0.5
        noisy = any(
            part.varies or part.step_covariance.any() for part in self.diffusion.parts or [self.diffusion]
        )
        band = _BAND * float(self.diffusion.step_deviation[0] / (box[1, 0] - box[0, 0])) if noisy else 0.02
        most = min(max(most, least**m), self._most_graded_nodes(min(band, 1.0), choices))
        shape = (
            (shape * min(1, most / float(shape.prod())) ** (1 / m)).clamp(12, 40 * _LEAST_NODES[m]).round()
        )
        return self.diffusion.mesh(box, shape)

    def _most_graded_nodes(self, band: float, choices: int = 1) -> float:
        """Each has weights of its own: on this share of a line's nodes, or along both axes of a plane."""
        if not self.diffusion.graded:
            return math.inf
        weights = _MOST_WEIGHTS / (self.game.time_steps * len(self.diffusion.shares) * choices)
        if self.m == 1:
            return max(math.sqrt(weights / band), 2 * _LEAST_NODES[1])
        return max(math.cbrt(weights), _LEAST_NODES[2]) ** 2

    def _first_mesh(self, policy: Policy) -> Mesh:
        diffusion = self.diffusion
        starts = diffusion.starts[diffusion.start_weights > 1e-5 * diffusion.start_weights.max()]
        box = _union(
            diffusion.origin + torch.tensor([[-5.5], [5.5]]) * diffusion.spread,
            torch.stack(starts.aminmax(dim=0)),
        )
        box = self.chart.coordinate(box)
        trial = MeanFieldProblem(
            self.game, grid_on(diffusion, self.covering(box, diffusion.width, 0)), policy
        )
        return self.covering(self._finite_part(trial.facing(trial.resting, policy), box), diffusion.width, 0)

    @torch.no_grad()
    def _finite_part(self, facing: ControlProblem, box: Tensor) -> Tensor:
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


def _mesh(solved: Solved) -> Mesh:
    assert solved.start.mesh is not None
    return solved.start.mesh


def _union(one: Tensor, other: Tensor) -> Tensor:
    return torch.stack([one[0].minimum(other[0]), one[1].maximum(other[1])])


def _widened(box: Tensor, factor: float) -> Tensor:
    return box.mean(0) + (box - box.mean(0)) * factor


def _alike(mesh: Mesh, wanted: Mesh) -> bool:
    slack = 0.08 * (wanted.box[1] - wanted.box[0])
    covers = (mesh.box[0] <= wanted.box[0] + slack) & (mesh.box[1] >= wanted.box[1] - slack)
    return bool((covers & ((mesh.cell_size / wanted.cell_size).log().abs() < 0.3)).all())
