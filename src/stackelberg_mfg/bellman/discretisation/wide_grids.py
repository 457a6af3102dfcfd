"""Coarse grids far wider than the population, on which an agent looks for distant prizes."""

from dataclasses import replace

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.best_response import best_response, valleys
from stackelberg_mfg.bellman.agent.control_problem import ControlProblem
from stackelberg_mfg.bellman.agent.control_set import ControlSet
from stackelberg_mfg.bellman.agent.passes import law_of
from stackelberg_mfg.bellman.agent.policy_iteration import NotFinite
from stackelberg_mfg.bellman.discretisation.meshes import Meshes, widened
from stackelberg_mfg.bellman.nodes.graded_grid import grid_on
from stackelberg_mfg.bellman.nodes.mesh import Mesh

# By dimension: how many times as wide the grids are that look for distant prizes, and their nodes an axis.
_WIDE_GRIDS = {1: ((4, 201), (20, 301)), 2: ((4, 45),)}


@torch.no_grad()
def tempting(
    meshes: Meshes, facing: ControlProblem, controls: ControlSet, mesh: Mesh, alpha: Tensor
) -> Tensor | None:
    """The box to which agents would go if the grid were far wider, unless they would stay on this one."""
    for factor, nodes in _WIDE_GRIDS[meshes.m]:
        box = meshes.chart.coordinate(widened(meshes.chart.state(mesh.box), factor))
        if box.equal(mesh.box):
            break  # The bounds leave nowhere else to go.
        shape = torch.full((meshes.m,), round(min(nodes, meshes.most_graded_nodes(1) ** (1 / meshes.m))))
        wide = meshes.diffusion.mesh(meshes.finite_part(facing, box), shape)
        problem = replace(facing, space=grid_on(meshes.diffusion, wide, monotone=True))
        try:
            response = best_response(
                problem,
                controls,
                controls.clamp(meshes.diffusion.moved(mesh, alpha[:, :1], wide)),
                rough=True,
            )
        except NotFinite:
            continue
        best, grid = valleys(response, controls)[0][:, :1], grid_on(meshes.diffusion, wide)
        mass = law_of(grid.transition(problem.stage(best)[1]), torch.ones_like(best[..., 0]), grid.initial)
        bulk = wide.extent(meshes.diffusion.laws(mass), 0.03)
        if ((bulk[0] < mesh.box[0] - wide.cell_size) | (bulk[1] > mesh.box[1] + wide.cell_size)).any():
            return bulk + torch.tensor([[-1], [1]]) * (3 * meshes.diffusion.width + wide.cell_size)
    return None


def scan_width(mesh: Mesh) -> str:
    box = " × ".join(f"[{low:.4g}, {high:.4g}]" for low, high in mesh.states[[0, -1]].T.tolist())
    return (
        f"Dynamic programming over all controls on {mesh.nodes} nodes in {box}, and coarsely on a grid "
        f"{_WIDE_GRIDS[len(mesh.shape)][-1][0]} times as wide."
    )
