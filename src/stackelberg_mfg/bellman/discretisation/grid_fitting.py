"""A grid that holds the agents wherever they go, and wherever they could profitably go."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.control_problem import Policy
from stackelberg_mfg.bellman.discretisation.base import Discretisation, Solved, Start, solved_on
from stackelberg_mfg.bellman.discretisation.distant_starts import distant_starts
from stackelberg_mfg.bellman.discretisation.meshes import LEVELS, Meshes, mesh_of, union, widened
from stackelberg_mfg.bellman.discretisation.wide_grids import scan_width, tempting
from stackelberg_mfg.bellman.equilibrium.mean_field import Flow, MeanFieldProblem
from stackelberg_mfg.bellman.nodes.graded_grid import grid_on
from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.engine.queries import Queries, shared_along

_ROUGH_NODES = {1: 72, 2: 28}
_TAIL = 2e-6
_MOST_FITS = 12


class FittedGrid(Discretisation):
    def __init__(self, game: Any) -> None:
        super().__init__(game)
        self.meshes = Meshes(game)
        self.diffusion, self.m = self.meshes.diffusion, self.meshes.m
        self._problems: dict[Mesh, MeanFieldProblem] = {}

    def forget(self) -> None:
        self._problems = {}

    def problem(self, policy: Policy, mesh: Mesh | None = None) -> MeanFieldProblem:
        mesh = mesh or self.meshes.first_mesh(policy)
        if mesh not in self._problems:
            self._problems = dict(list(self._problems.items())[-3:])
            like = next((known for old, known in self._problems.items() if old.shape == mesh.shape), None)
            self._problems[mesh] = MeanFieldProblem(self.game, grid_on(self.diffusion, mesh), policy, like)
        return self._problems[mesh]

    def solve(self, policy: Policy, start: Start | None, accuracy: float, anywhere: bool) -> Solved:
        mesh = start.mesh if start and start.mesh else self.meshes.first_mesh(policy)
        return solved_on(self.problem(policy, mesh), mesh, policy, start, accuracy, anywhere)

    def fit(self, policy: Policy, start: Start | None, accuracy: float, anywhere: bool, level: int) -> Solved:
        local = self.solve(policy, start, accuracy, False)
        local, kept = self._followed(local, self.diffusion.anchor.expand(2, -1), accuracy, False, level)
        if not anywhere:
            return local
        solved = self.solve(policy, local.start, accuracy, True)
        if not (solved.found or local.found) or not self.holds(local):
            return solved
        problem, flow, mesh = solved.problem, solved.flow, mesh_of(solved)
        far = tempting(self.meshes, problem.facing(flow, policy), problem.controls, mesh, flow.controls)
        if far is not None:
            kept = union(mesh.box, far)
            solved = self.solve(
                policy, self.meshes.moved(solved, self._mesh_for(solved, level, kept)), accuracy, True
            )
        return self._followed(solved, kept, accuracy, True, level)[0]

    def _followed(
        self, solved: Solved, kept: Tensor, accuracy: float, anywhere: bool, level: int
    ) -> tuple[Solved, Tensor]:
        """Move the mesh until it suits the population. It covers the box `kept`, which is also returned."""
        for _ in range(_MOST_FITS):
            if not solved.flow.mass.isfinite().all():
                break
            mesh, holds = mesh_of(solved), self.holds(solved)
            wanted = self._mesh_for(solved, level if holds else 0, kept)
            if wanted == mesh or (holds and (not solved.found or _alike(mesh, wanted))):
                break
            if not holds:
                # A box that has been needed once is kept, lest it grow and shrink in turn.
                kept = union(kept, mesh.extent(self.diffusion.laws(solved.reach), _TAIL))
            # Where agents split at a watershed there is no equilibrium without both valleys.
            both = anywhere or not solved.found or solved.flow.controls.shape[1] > 1
            solved = self.solve(solved.policy, self.meshes.moved(solved, wanted), accuracy, both)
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
                self.meshes.moved(solved, self.diffusion.mesh(wanted.box, shape)),
                accuracy,
                False,
            )
        return solved

    def as_finely_as(self, model: Solved, solved: Solved, accuracy: float) -> Solved:
        box, fine = mesh_of(solved).box, mesh_of(model)
        shape = ((box[1] - box[0]) / fine.cell_size + 2).ceil().minimum(1.5 * torch.tensor(fine.shape))
        return self.solve(
            solved.policy,
            self.meshes.moved(solved, self.diffusion.mesh(box, shape)),
            accuracy,
            True,
        )

    def finer(self, solved: Solved, accuracy: float) -> Solved:
        mesh, factor = mesh_of(solved), 2 if self.m == 1 else 1.5
        finer = self.diffusion.mesh(mesh.box, (torch.tensor(mesh.shape) * factor).round() + 1)
        return self.solve(
            solved.policy, self.meshes.moved(solved, finer), accuracy, solved.flow.controls.shape[1] > 1
        )

    def can_refine(self, solved: Solved, level: int) -> bool:
        mesh = mesh_of(solved)
        return (
            level < len(LEVELS[self.m]) and self._mesh_for(solved, level, mesh.box).nodes > 1.4 * mesh.nodes
        )

    def holds(self, solved: Solved) -> bool:
        mesh = mesh_of(solved)
        extent, box = mesh.extent(self.diffusion.laws(solved.reach), 20 * _TAIL), mesh.box
        inside = (extent - box).abs() > mesh.cell_size / 2
        if inside.all():
            return True
        limit = self.meshes.finite_part(solved.problem.facing(solved.flow, solved.policy), widened(box, 1.2))
        return bool((inside | ((limit - box).abs() < mesh.cell_size)).all())

    def distant_starts(self, solved: Solved) -> Iterator[Start]:
        return distant_starts(self.meshes, solved)

    def profile(self, solved: Solved) -> Tensor:
        mean, deviation = mesh_of(solved).moments(self._laws(solved))
        return torch.stack([mean - self.diffusion.anchor, deviation]) / self.diffusion.width

    def start_near(self, queries: Queries, policy: Policy) -> Start:
        paths = queries.reference_paths()
        states, played = torch.from_numpy(paths.states), torch.from_numpy(paths.controls)
        extent, deviation = self.meshes.room_for(states)
        trial = self.problem(policy, self.meshes.covering(extent, deviation, 0))
        mesh = self.meshes.mesh_around(trial.facing(trial.resting, policy), extent, deviation, 1)
        laws = [
            mesh.deposit(own, torch.full_like(own[..., 0], 1 / own.shape[1]))
            for own in self.diffusion.by_type(states, states[..., : self.m])
        ]
        mass = self.diffusion.mass_of(torch.stack(laws, 1))[:, None]
        mass[0] = self.diffusion.initial_law(mesh)
        means = torch.stack([own.mean(1) for own in self.diffusion.by_type(states, played)], 1)
        controls = means.repeat_interleave(mesh.nodes, 1)[:, None]
        return Start(Flow(mass, controls, torch.ones_like(mass[1:]), shared_along(paths).price), mesh)

    def _laws(self, solved: Solved) -> Tensor:
        return self.diffusion.laws(solved.flow.mass[:, 0])

    def deviation_width(self, solved: Solved) -> str:
        return scan_width(mesh_of(solved))

    def _mesh_for(self, solved: Solved, level: int, seen: Tensor) -> Mesh:
        mesh, mass = mesh_of(solved), self._laws(solved)
        extent, (mean, deviation) = mesh.extent(self.diffusion.laws(solved.reach), _TAIL), mesh.moments(mass)
        if not self.holds(solved):
            # The mean stays right when agents leave the grid, so it says how far they have gone.
            reach = 5 * self.diffusion.width
            beyond = union(
                widened(mesh.box, 1.6), torch.stack([mean.amin((0, 1)) - reach, mean.amax((0, 1)) + reach])
            )
            extent = torch.where((extent - mesh.box).abs() < 1.5 * mesh.cell_size, beyond, extent)
        usual = self.meshes.usual(deviation)
        facing = solved.problem.facing(solved.flow, solved.policy)
        return self.meshes.mesh_around(
            facing, union(extent, seen), usual, level, solved.flow.controls.shape[1]
        )


def _alike(mesh: Mesh, wanted: Mesh) -> bool:
    slack = 0.08 * (wanted.box[1] - wanted.box[0])
    covers = (mesh.box[0] <= wanted.box[0] + slack) & (mesh.box[1] >= wanted.box[1] - slack)
    return bool((covers & ((mesh.cell_size / wanted.cell_size).log().abs() < 0.3)).all())
