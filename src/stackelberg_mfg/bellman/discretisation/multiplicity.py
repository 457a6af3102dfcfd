"""Other equilibria under the same policy, sought from populations far to each side."""

from dataclasses import replace
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.bellman.discretisation.base import Discretisation, Solved, Start
from stackelberg_mfg.bellman.equilibrium.market import shared_by
from stackelberg_mfg.engine.findings import Equilibria, Equilibrium
from stackelberg_mfg.engine.price_scale import DISTANT_PRICES
from stackelberg_mfg.engine.score import Curves, shared_curves
from stackelberg_mfg.engine.type_results import with_type_curves
from stackelberg_mfg.equations.moving_bounds import played

_ACCURACY = 1e-3
# Flows whose profiles differ by less are the same, up to the error of a coarse grid.
_DISTINCT = 0.08


def equilibria(nodes: Discretisation, own: Solved) -> Equilibria:
    coarse = nodes.fit(own.policy, own.start, _ACCURACY, False, 0)
    coarse = coarse if coarse.found else own
    others: list[Solved] = []

    def profile_of(solved: Solved) -> Tensor:
        """Under other prices agents may trade otherwise, and yet go the same way."""
        if own.problem.market is None:
            return nodes.profile(solved)
        alpha, mass = solved.flow.mean_controls / own.problem.controls.unit, solved.flow.mass[:-1, ..., None]
        trades = [(mass * values).sum(2).flatten() for values in (alpha, alpha.abs())]
        return torch.cat([nodes.profile(solved).flatten(), *trades])

    seen = [profile_of(own), profile_of(coarse)]

    def is_new(candidate: Solved, among: list[Tensor]) -> bool:
        profile = profile_of(candidate)
        return candidate.found and all((profile - one).abs().max() > _DISTINCT for one in among)

    starts = ended = 0
    for start in chain(nodes.distant_starts(coarse), _distant_prices(coarse)):
        lead = nodes.solve(own.policy, start, _ACCURACY, False)
        starts, ended = starts + 1, ended + lead.found
        if not nodes.holds(lead) or is_new(lead, seen):
            lead = nodes.fit(own.policy, lead.start, _ACCURACY, False, 0)
        if is_new(lead, seen):
            # On nodes as fine as the answer's, and with every control tried, it may be a known one after all.
            seen.append(profile_of(lead))
            confirmed = nodes.as_finely_as(own, lead, _ACCURACY / 1000)
            if is_new(confirmed, [*map(profile_of, (own, *others))]) and nodes.holds(confirmed):
                others.append(confirmed)
    listed = [
        _described(own, coarse),
        *(_described(one, one) for one in sorted(others, key=lambda o: o.cost)),
    ]
    width = (
        f"Solved again from {starts} populations far to each side, of which {ended} led to an equilibrium."
    )
    return Equilibria(tuple(listed), f"{width} Stability is that of the best-response map.")


def _distant_prices(solved: Solved) -> list[Start]:
    market, flow = solved.problem.market, solved.flow
    if market is None or flow.price is None:
        return []
    prices = [factor * flow.price + shift * market.unit for factor, shift in DISTANT_PRICES]
    return [replace(solved.start, flow=replace(flow, price=price)) for price in prices]


def _described(solved: Solved, twin: Solved) -> Equilibrium:
    amplification = None if twin.equilibrium is None else twin.equilibrium.amplification().real
    return Equilibrium(solved.cost, curves_of(solved), amplification)


@torch.no_grad()
def curves_of(solved: Solved) -> Curves:
    problem, flow, dates = solved.problem, solved.flow, solved.problem.dates
    mass = flow.mass[:-1, 0, :, None]
    facing = problem.facing(flow, solved.policy)
    t, x, mu, lam = facing.arguments(slice(0, dates))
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
    curves["mean_value"] = (flow.mass * values).sum((1, 2))[:-1].numpy()
    curves = with_type_curves(curves, problem.game, mass, problem.space.x, alpha, values[:-1].mT)
    return curves | shared_curves(shared_by(facing), dates)
