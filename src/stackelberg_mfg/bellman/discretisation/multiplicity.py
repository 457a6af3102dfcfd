"""Other equilibria under the same policy, sought from populations far to each side."""

import numpy as np
import torch

from stackelberg_mfg.bellman.discretisation.base import Discretisation, Solved
from stackelberg_mfg.engine.findings import Equilibria, Equilibrium
from stackelberg_mfg.engine.score import Curves

_ACCURACY = 1e-3
# Flows whose profiles differ by less are the same, up to the error of a coarse grid.
_DISTINCT = 0.08


def equilibria(nodes: Discretisation, own: Solved) -> Equilibria:
    coarse = nodes.fit(own.policy, own.start, _ACCURACY, False, 0)
    coarse = coarse if coarse.found else own
    others: list[Solved] = []

    def is_new(candidate: Solved) -> bool:
        profile = nodes.profile(candidate)
        known = (nodes.profile(one) for one in (own, coarse, *others))
        return candidate.found and all((profile - one).abs().max() > _DISTINCT for one in known)

    starts = ended = 0
    for start in nodes.distant_starts(coarse):
        reached = nodes.solve(own.policy, start, _ACCURACY, False)
        starts, ended = starts + 1, ended + reached.found
        # The cheap solution is only a lead. On fitted nodes, with every control tried, it may be a known one.
        if not nodes.holds(reached) or is_new(reached):
            reached = nodes.fit(own.policy, reached.start, _ACCURACY, False, 0)
        if is_new(reached) and is_new(
            reached := nodes.fit(own.policy, reached.start, _ACCURACY / 1000, True, 1)
        ):
            others += [reached] if nodes.holds(reached) else []
    listed = [
        _described(own, coarse),
        *(_described(one, one) for one in sorted(others, key=lambda o: o.cost)),
    ]
    width = (
        f"Solved again from {starts} populations far to each side, of which {ended} led to an equilibrium."
    )
    return Equilibria(tuple(listed), f"{width} Stability is that of the best-response map.")


def _described(solved: Solved, twin: Solved) -> Equilibrium:
    amplification = None if twin.equilibrium is None else twin.equilibrium.amplification().real
    return Equilibrium(solved.cost, curves_of(solved), amplification)


@torch.no_grad()
def curves_of(solved: Solved) -> Curves:
    problem, flow, dates = solved.problem, solved.flow, solved.problem.dates
    mass = flow.mass[:-1, 0, :, None]
    lam = problem.facing(flow, solved.policy).arguments(slice(0, dates))[3][:, 0]
    values = problem.values(flow, solved.policy)
    tables = {
        "policy": lam[:, 0] if lam.shape[1] == 1 else (mass * lam).sum(1),
        "mean_state": flow.mass[:-1, 0] @ problem.space.x,
        "mean_control": (mass * flow.mean_controls[:, 0]).sum(1),
    }
    curves = {"t": np.round(np.arange(dates) * problem.game.dt, 12)}
    for name, table in tables.items():
        curves |= {f"{name}_{index}": column.contiguous().numpy() for index, column in enumerate(table.T)}
    return curves | {"mean_value": (flow.mass * values).sum((1, 2))[:-1].numpy()}
