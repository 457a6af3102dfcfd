"""What one agent gains by her best response anywhere, against a frozen population of particles.

One backward pass on a grid gives the best cost to go Q. Her gain is then the sum, along her own paths,
of what each control that she plays costs beyond the best one. That has little variance, and none at the best.
Under common noise, or a payment that reads the path, Q is not hers, and the pass only gives her a guide.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.best_response import best_response, valleys
from stackelberg_mfg.bellman.agent.contract import Contract
from stackelberg_mfg.bellman.agent.control_problem import ControlProblem, Policy, batches_of
from stackelberg_mfg.bellman.agent.control_set import ControlSet
from stackelberg_mfg.bellman.agent.passes import law_of
from stackelberg_mfg.bellman.agent.risk import Fears
from stackelberg_mfg.bellman.discretisation.meshes import Meshes, union
from stackelberg_mfg.bellman.discretisation.wide_grids import scan_width, tempting
from stackelberg_mfg.bellman.nodes.graded_grid import grid_on
from stackelberg_mfg.bellman.nodes.grid import Grid
from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.engine.guide import Guide
from stackelberg_mfg.engine.queries import Paths, Queries, shared_along
from stackelberg_mfg.engine.score import Estimate
from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.risk import aversion_of

_MOST_AGENTS = 512
_DATES_AT_ONCE = 16


class GridResponse:
    """To the population that gets no common shock. A payment is read along straight ways to each state."""

    @torch.no_grad()
    def __init__(self, meshes: Meshes, queries: Queries, policy: Policy) -> None:
        game, self.meshes, self.paths = meshes.game, meshes, queries.reference_paths()
        states, played = (
            torch.from_numpy(array)[:, None] for array in (self.paths.states, self.paths.controls)
        )
        self.mean = states[:, 0].mean(1)

        def crowd(dates: slice, with_controls: bool) -> Population:
            mu = Population(states[dates], played[dates] if with_controls else None)
            return shared_along(self.paths).seen(mu, dates, with_controls)

        extent, deviation = meshes.room_for(states[:, 0])
        extent = extent + torch.tensor([[-3], [3]]) * game.rho * meshes.diffusion.width
        space = grid_on(meshes.diffusion, meshes.covering(extent, deviation, 0))
        if game.payment:
            policy = Contract(policy, _along_straight_ways(queries, self.mean, meshes.m))
        problem = ControlProblem(game, space, crowd, policy).tried_out()
        self.controls = controls = ControlSet(problem)
        for _ in range(3):
            mesh = meshes.mesh_around(problem, extent, deviation, 1)
            problem = replace(problem, space=grid_on(meshes.diffusion, mesh))
            response = best_response(
                problem, controls, controls.neutral.expand(game.time_steps, 1, len(problem.space.x), -1)
            )
            best = valleys(response, controls)[0][:, :1]
            far = _feared_box(problem, mesh, best) if aversion_of(game) else None
            if far is None and (far := tempting(meshes, problem, controls, mesh, best)) is None:
                break
            extent = union(extent, far)
        self.problem, self.mesh, self.best, self.values = problem, mesh, best, response.values
        self.width = scan_width(mesh)

    @torch.no_grad()
    def gain(self) -> Estimate:
        """Without common noise, and if a payment reads the final state alone."""
        gains = _advantages(self.problem, self.controls, self.paths, self.best, self.values).sum(0)
        # Agents come in antithetic pairs.
        return Estimate.of(gains[: len(gains) // 2 * 2].view(-1, 2).mean(1))

    def guide(self) -> Guide:
        return Guide(lambda date, x: self.meshes.diffusion.read(self.mesh, self.best[date, 0], x), self.mean)


def _along_straight_ways(queries: Queries, mean: Tensor, m: int) -> Callable[[Tensor], Tensor]:
    """They leave the population's mean at a steady pace. Components beyond the first m hold the type."""
    elapsed = torch.linspace(0, 1, len(mean)).double()[:, None, None]
    known: dict[bytes, Tensor] = {}

    def payment(x: Tensor) -> Tensor:
        if (key := x.numpy().tobytes()) not in known:
            ways = torch.where(torch.arange(x.shape[1]) < m, mean[:, None] + elapsed * (x - mean[-1]), x)
            known[key] = queries.payment(ways.numpy()).to(x)
        return known[key]

    return payment


def _feared_box(problem: ControlProblem, mesh: Mesh, best: Tensor) -> Tensor | None:
    """A wider box, if a risk-sensitive agent's fears reach the edge of this one."""
    fears = Fears(problem, best, torch.ones_like(best[..., 0]))
    mass = law_of(fears.step, fears.probabilities, problem.space.initial)
    at_edge = (
        mesh.extent(fears.reach(mass).unflatten(-1, (-1, mesh.nodes)), 1e-4) - mesh.box
    ).abs() < mesh.cell_size
    wider = mesh.box + at_edge * (mesh.box - mesh.box.mean(0))
    return wider if at_edge.any() else None


def _advantages(
    problem: ControlProblem, controls: ControlSet, paths: Paths, best: Tensor, values: Tensor
) -> Tensor:
    grid, game, rows = problem.space, problem.game, []
    assert isinstance(grid, Grid)
    # The footprint was measured on the nodes, and an equation may compare each agent with all the others.
    fitting = min(one.dates_a_call(3, 1 + _MOST_AGENTS // len(grid.x)) for one in problem.footprints[:2])
    for dates in batches_of(slice(0, problem.dates), min(fitting, _DATES_AT_ONCE)):
        x, alpha, lam = (
            torch.from_numpy(array[dates, None, :_MOST_AGENTS])
            for array in (paths.states, paths.controls, paths.policy)
        )
        # Across a watershed the interpolated control is poor, and that of the nearest node is not.
        places = torch.cat([x, grid.diffusion.nearest(grid.mesh, x)], 1)
        rivals = controls.clamp(grid.diffusion.read(grid.mesh, best[dates], places))
        t, _, mu, _ = problem.arguments(dates)
        x = x.expand(-1, 3, -1, -1)
        arguments = t, x, torch.cat([alpha, rivals], 1), mu._expanded((len(t), 3)), lam
        landing = grid.landing(*arguments).expand(len(t), 3, -1, -1)
        q = per_agent(game.running_cost(*arguments), x) * game.dt
        q = q + grid.expect_from(x, landing, values[1:][dates])
        rows.append(q[:, 0] - q.nan_to_num(torch.inf).amin(1))
    return torch.cat(rows)
