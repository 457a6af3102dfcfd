"""Gather what the verdict rests on: on tables where they hold the game, and else from the answer."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from stackelberg_mfg.bellman.agent.policy_iteration import NotFinite
from stackelberg_mfg.bellman.choosing import beyond_a_grid, has_finite_states
from stackelberg_mfg.bellman.discretisation.base import Discretisation
from stackelberg_mfg.bellman.discretisation.grid_fitting import FittedGrid
from stackelberg_mfg.certificate.advantage import global_gain
from stackelberg_mfg.certificate.on_tables import TableExaminer, policy_of
from stackelberg_mfg.engine.answer import Answer
from stackelberg_mfg.engine.findings import Equilibria, Valleys
from stackelberg_mfg.engine.score import Estimate
from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.equations.population import Population


@dataclass(frozen=True)
class Evidence:
    exploitability: Estimate
    deviation_width: str
    stationarity: Estimate | None
    equilibria: Equilibria | None
    valleys: Valleys | None
    # Whether `valleys.missed` is exact enough to judge the answer's own valley too.
    exact_costs: bool
    # For networks: the principal's cost in the equilibrium on tables, or NaN if none was found there.
    cost_on_tables: float | None = None


def gather(answer: Answer, game: Any, tables: Discretisation | None, terminal_policy: bool) -> Evidence:
    """`game` is in double precision, and `tables` are its nodes if they can hold all of it."""
    (gain, width), cost = _best_deviation(answer, game), None
    if tables and not (answer.on_tables or game.payment):
        examiner = TableExaminer(answer, tables, terminal_policy)
        cost = math.nan
        if examiner.own.solved.found and tables.holds(examiner.own.solved):
            cost = examiner.own.cost
            if answer.rule is not None:
                return Evidence(gain, width, None, examiner.equilibria(), None, True, cost)
            optimality, whole = examiner.optimality(), examiner.table is not None
            distance = Estimate(optimality.distance, 0.0) if whole else answer.stationarity()
            return Evidence(gain, width, distance, examiner.equilibria(), optimality.valleys, whole, cost)
    return Evidence(
        gain, width, answer.stationarity(), answer.equilibria(), answer.valleys(), answer.on_tables, cost
    )


def _best_deviation(answer: Answer, game: Any) -> tuple[Estimate, str]:
    on_grid = not (answer.on_tables or has_finite_states(game) or beyond_a_grid(game))
    reads_path = game.payment and (
        answer.settings.solver == "explicit_payment" or answer.settings.network == "lstm"
    )
    if on_grid and not reads_path:
        try:
            gain, width = global_gain(FittedGrid(game), answer.queries, policy_of(answer)[0])
            if math.isfinite(gain.value):
                return gain, width
        except NotFinite:
            pass
    return answer.exploitability(), answer.deviation_width


@torch.no_grad()
def cost_scale(answer: Answer, game: Any) -> float:
    """For a principal with no gain to measure by: how her cost differs among agents, and from rest."""
    paths = answer.queries.reference_paths()
    x, alpha, lam = (
        torch.from_numpy(array)[:, None] for array in (paths.states, paths.controls, paths.policy)
    )
    t = torch.from_numpy(paths.t[:-1]).view(-1, 1, 1, 1)

    def costs(x: torch.Tensor, alpha: torch.Tensor, lam: torch.Tensor = lam) -> torch.Tensor:
        running = per_agent(
            game.principal_running_cost(t, x[:-1], alpha, Population(x[:-1], alpha), lam), x[:-1]
        )
        return running.sum(0) * game.dt + per_agent(
            game.principal_terminal_cost(x[-1], Population(x[-1]), lam[-1]), x[-1]
        )

    own, at_rest = costs(x, alpha), costs(x[:1].expand_as(x), alpha[:1].expand_as(alpha))
    moved = min(
        abs(one - float(at_rest.mean())) for one in (float(own.mean()), answer.score.principal_cost.value)
    )
    spread = float((own - own.median()).abs().median())
    if answer.rule is None:
        # Her cost may be at its floor for every agent. What a worse policy would cost her is then at stake.
        spread += abs(float((costs(x, alpha, 0.9 * lam) - own).mean().nan_to_num(0)))
    return spread + (moved or abs(answer.score.principal_cost.value - float(at_rest.mean())))
