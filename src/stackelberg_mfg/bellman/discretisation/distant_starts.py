"""Populations on a grid that lie far from a given one. Other equilibria are sought from them."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import torch

from stackelberg_mfg.bellman.discretisation.base import Solved, Start
from stackelberg_mfg.bellman.discretisation.meshes import Meshes, mesh_of, union
from stackelberg_mfg.equations.typed import MOST_APART


def distant_starts(meshes: Meshes, solved: Solved) -> Iterator[Start]:
    """The law shifted near and far along each axis, along the diagonals, and drawn together or apart.

    With types, one of them is also shifted away from the others.
    """
    mesh, flow, controls = mesh_of(solved), solved.flow, solved.problem.controls
    mean = meshes.chart.state(mesh.moments(meshes.diffusion.laws(flow.mass[:, 0]))[0].mean((0, 1)))
    sides = torch.tensor([side for side in itertools.product((-1.0, 0, 1), repeat=meshes.m) if any(side)])
    moves = [(side * far, 1.0) for side in sides for far in ((3, 12) if side.norm() == 1 else (6,))]
    facing = solved.problem.facing(flow, solved.policy)
    moves += [(0 * sides[0], 0.3), (0 * sides[0], 2.5)]
    apart = (2 * torch.eye(types := len(meshes.diffusion.shares)) - 1)[1 : 1 + MOST_APART, :, None]
    moves += [(3 * side * signs, 1.0) for signs in apart for side in sides if side.norm() == 1]
    for shift, stretch in moves:
        shift = shift.expand(types, -1)[:, None]
        places = mean + (mesh.states - mean) * stretch + shift * meshes.diffusion.spread
        reach = meshes.chart.coordinate(torch.stack(places.flatten(0, 1).aminmax(dim=0)))
        box = meshes.finite_part(facing, union(mesh.box, reach))
        wide = meshes.covering(box, meshes.diffusion.width, 0)
        moved = meshes.moved(solved, wide).flow
        parts = zip(places, flow.mass[1:].chunk(types, -1), strict=True)
        mass = torch.cat([moved.mass[:1], torch.cat([wide.deposit(*part) for part in parts], -1)])
        if meshes.diffusion.bounds:
            # With everyone on a bound, such as no capital at all, the equations may have no value.
            mass = mass.lerp(moved.mass, 0.1)
        # Those who went that way also pushed that way, and agents may read the others' controls.
        push = shift[..., : len(controls.unit)] if len(controls.unit) <= meshes.m else shift.mean(-1, True)
        push = push.expand(-1, wide.nodes, -1).flatten(0, 1)
        alpha = controls.clamp(moved.controls + push * controls.unit * solved.problem.reads_controls)
        yield Start(replace(moved, mass=mass, controls=alpha), wide)
