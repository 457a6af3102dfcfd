"""What the verdict rests on: from tables where they hold the game, and else from the answer."""

import math
from functools import cached_property
from typing import Any

import torch

from stackelberg_mfg.bellman.agent.policy_iteration import NotFinite
from stackelberg_mfg.bellman.choosing import beyond_a_grid, discretise, has_finite_states
from stackelberg_mfg.bellman.discretisation.base import Discretisation, Solved
from stackelberg_mfg.bellman.discretisation.meshes import Meshes
from stackelberg_mfg.bellman.principal.progress import Progress, cost_spread
from stackelberg_mfg.certificate.advantage import GridResponse
from stackelberg_mfg.certificate.on_tables import TableExaminer, policy_of
from stackelberg_mfg.engine.answer import Answer
from stackelberg_mfg.engine.findings import Equilibria, Valleys
from stackelberg_mfg.engine.queries import shared_along
from stackelberg_mfg.engine.score import Estimate
from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.shared import Shared


class Evidence:
    """Each measurement is made when it is first read, so whoever stops at a failure is spared the rest.

    `game` is in double precision, and `tables` are its nodes if they can hold all of it. `stderr` is the
    standard error of the principal's cost.
    """

    def __init__(
        self, answer: Answer, game: Any, tables: Discretisation | None, terminal_policy: bool, stderr: float
    ) -> None:
        self.answer, self.stderr, self._game, self._examiner = answer, stderr, game, None
        if tables and not (answer.on_tables or game.payment):
            self._examiner = TableExaminer(answer, tables, terminal_policy)

    @cached_property
    @torch.no_grad()
    def deviation(self) -> tuple[Estimate, str]:
        """What one agent gains at most, and a sentence on how widely that was sought."""
        return _best_deviation(self.answer, self._game)

    @cached_property
    @torch.no_grad()
    def stationarity(self) -> Estimate | None:
        if self._confirming and self.answer.rule is not None:
            return None
        if self._confirming and self._confirming.table is not None:
            return Estimate(self._confirming.optimality.distance, 0.0)
        return self.answer.stationarity()

    @cached_property
    @torch.no_grad()
    def valleys(self) -> Valleys | None:
        if not self._confirming:
            return self.answer.valleys()
        return self._confirming.optimality.valleys if self.answer.rule is None else None

    @cached_property
    @torch.no_grad()
    def equilibria(self) -> Equilibria | None:
        return (self._confirming or self.answer).equilibria()

    @cached_property
    def at_stake(self) -> float:
        """For the principal."""
        if self.valleys:
            return self.valleys.gain
        return _cost_scale(self.answer, self._game) if self.stderr else 0.0

    @property
    def exact_costs(self) -> bool:
        """Whether `valleys.missed` is exact enough to judge the answer's own valley too."""
        return self._confirming.table is not None if self._confirming else self.answer.on_tables

    @property
    def cost_on_tables(self) -> float | None:
        """For networks: the principal's cost in the equilibrium on tables, or NaN if none was found there."""
        if self._examiner is None:
            return None
        return self._examiner.own.cost if self._confirming else math.nan

    @property
    def search_so_far(self) -> Progress | None:
        """The principal's search on tables, if one has been made."""
        return self._examiner.progress if self._examiner else None

    @cached_property
    @torch.no_grad()
    def _confirming(self) -> TableExaminer | None:
        """The examiner, if it finds an equilibrium near the answer's."""
        examiner = self._examiner
        found = examiner and examiner.own.solved.found and examiner.nodes.holds(examiner.own.solved)
        return examiner if found else None


def _best_deviation(answer: Answer, game: Any) -> tuple[Estimate, str]:
    # Under an explicit payment, a scan of the Hamiltonian is already global.
    explicit = answer.settings.solver == "explicit_payment"
    if answer.on_tables or explicit or has_finite_states(game) or beyond_a_grid(game):
        return answer.exploitability(), answer.deviation_width
    try:
        response = GridResponse(Meshes(game), answer.queries, policy_of(answer)[0])
    except NotFinite:
        return answer.exploitability(), answer.deviation_width
    reads_path = game.payment and answer.settings.network == "lstm"
    if not (reads_path or game.rho > 0) and math.isfinite((gain := response.gain()).value):
        return gain, response.width
    gain, guided = answer.exploitability(), answer.guided_gain(response.guide())
    width = f"{answer.deviation_width} Another starts from a guide. {response.width}"
    return gain.or_surely_more(guided) if guided else gain, width


@torch.no_grad()
def _cost_scale(answer: Answer, game: Any) -> float:
    """For a principal with no gain to measure by: how her cost differs among agents, and from rest."""
    if has_finite_states(game):
        nodes, policy = discretise(game), policy_of(answer)[0]
        start = nodes.start_near(answer.queries, policy)
        return cost_spread(Solved(nodes.problem(policy), policy, start, None))
    paths = answer.queries.reference_paths()
    x, alpha, lam = (
        torch.from_numpy(array)[:, None] for array in (paths.states, paths.controls, paths.policy)
    )
    t = torch.from_numpy(paths.t[:-1]).view(-1, 1, 1, 1)

    shared = shared_along(paths)

    def costs(
        x: torch.Tensor, alpha: torch.Tensor, lam: torch.Tensor = lam, shared: Shared = shared
    ) -> torch.Tensor:
        running = per_agent(
            game.principal_running_cost(t, x[:-1], alpha, shared.running(Population(x[:-1], alpha)), lam),
            x[:-1],
        )
        return running.sum(0) * game.dt + per_agent(
            game.principal_terminal_cost(x[-1], shared.before_trade(Population(x[-1])), lam[-1]), x[-1]
        )

    def first(path: torch.Tensor) -> torch.Tensor:
        return path[:1].expand_as(path)

    own, at_rest = costs(x, alpha), costs(first(x), first(alpha), lam, shared.map(first))
    moved = min(
        abs(one - float(at_rest.mean())) for one in (float(own.mean()), answer.score.principal_cost.value)
    )
    spread = float((own - own.median()).abs().median())
    if answer.rule is None:
        # Her cost may be at its floor for every agent. What a worse policy would cost her is then at stake.
        spread += abs(float((costs(x, alpha, 0.9 * lam) - own).mean().nan_to_num(0)))
    return spread + (moved or abs(answer.score.principal_cost.value - float(at_rest.mean())))
