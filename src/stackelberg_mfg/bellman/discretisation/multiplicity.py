"""Other equilibria under the same policy, sought from populations far to each side."""

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.bellman.discretisation.base import Discretisation, Solved
from stackelberg_mfg.engine.findings import Equilibria, Equilibrium
from stackelberg_mfg.engine.score import Curves
from stackelberg_mfg.equations.moving_bounds import played

_ACCURACY = 1e-3
# Flows whose profiles differ by less are the same, up to the error of a coarse grid.
_DISTINCT = 0.08


def equilibria(nodes: Discretisation, own: Solved) -> Equilibria:
    coarse = nodes.fit(own.policy, own.start, _ACCURACY, False, 0)
    coarse = coarse if coarse.found else own
    others: list[Solved] = []
    seen = [nodes.profile(own), nodes.profile(coarse)]

    def is_new(candidate: Solved, among: list[Tensor]) -> bool:
        profile = nodes.profile(candidate)
        return candidate.found and all((profile - one).abs().max() > _DISTINCT for one in among)

    starts = ended = 0
    for start in nodes.distant_starts(coarse):
        lead = nodes.solve(own.policy, start, _ACCURACY, False)
        starts, ended = starts + 1, ended + lead.found
        if not nodes.holds(lead) or is_new(lead, seen):
            lead = nodes.fit(own.policy, lead.start, _ACCURACY, False, 0)
        if is_new(lead, seen):
            # On nodes as fine as the answer's, and with every control tried, it may be a known one after all.
            seen.append(nodes.profile(lead))
            confirmed = nodes.as_finely_as(own, lead, _ACCURACY / 1000)
            if is_new(confirmed, [*map(nodes.profile, (own, *others))]) and nodes.holds(confirmed):
                others.append(confirmed)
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
    t, x, mu, lam = problem.facing(flow, solved.policy).arguments(slice(0, dates))
    alpha, lam = played(problem.game, t, x, flow.mean_controls, mu, lam)[:, 0], lam[:, 0]
    values = problem.values(flow, solved.policy)
    tables = {
        "policy": lam[:, 0] if lam.shape[1] == 1 else (mass * lam).sum(1),
        "mean_state": flow.mass[:-1, 0] @ problem.space.x,
        "mean_control": (mass * alpha).sum(1),
    }
    curves = {"t": np.round(np.arange(dates) * problem.game.dt, 12)}
    for name, table in tables.items():
        curves |= {f"{name}_{index}": column.contiguous().numpy() for index, column in enumerate(table.T)}
    return curves | {"mean_value": (flow.mass * values).sum((1, 2))[:-1].numpy()}
