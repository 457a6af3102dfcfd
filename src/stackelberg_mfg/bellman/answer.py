"""An equilibrium on tables as an `Answer`. Nothing is sampled, so no figure has a standard error."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.policy_iteration import NotFinite
from stackelberg_mfg.bellman.discretisation.multiplicity import curves_of, equilibria
from stackelberg_mfg.bellman.equilibrium.market import shared_by
from stackelberg_mfg.bellman.equilibrium.solve import deviation
from stackelberg_mfg.bellman.principal.descent import Choice
from stackelberg_mfg.bellman.principal.local_search import FINE
from stackelberg_mfg.bellman.principal.optimality import Optimality
from stackelberg_mfg.bellman.principal.policies import rule_policy
from stackelberg_mfg.bellman.principal.policy_search import PolicySearch
from stackelberg_mfg.bellman.principal.progress import Candidate, Progress
from stackelberg_mfg.bellman.queries import queries_of
from stackelberg_mfg.engine.answer import Answer
from stackelberg_mfg.engine.findings import Equilibria, Valleys
from stackelberg_mfg.engine.queries import Queries
from stackelberg_mfg.engine.score import Curves, Estimate, Score, final_stock
from stackelberg_mfg.engine.strategy import Rule
from stackelberg_mfg.equations.risk import UNBOUNDED
from stackelberg_mfg.errors import DivergenceError
from stackelberg_mfg.settings import Settings

# A finer grid may change the cost by this share of the principal's gain.
_GRID_TOLERANCE = 0.02


class BellmanAnswer(Answer):
    on_tables = True

    @torch.no_grad()
    def __init__(
        self,
        search: PolicySearch,
        best: Candidate | None,
        progress: Progress,
        settings: Settings,
        rule: Rule | None,
    ) -> None:
        self.rule = rule
        self.search, self.progress, self.nodes = search, progress, search.nodes
        self.game, self.settings = search.nodes.game, settings
        self.cut_short = progress.stage != "done" or not progress.settled
        self.learned_policy_of_time = search.rule is None and settings.policy == "t"
        self.nodes.forget()
        weights = search.zero if best is None else best.weights
        solved = self.nodes.solve(search.chosen(best, progress), best.start if best else None, FINE, False)
        if solved.equilibrium is None:
            solved = replace(
                solved, start=replace(solved.start, flow=solved.problem.simulate(solved.flow, solved.policy))
            )
        self.solved, self.choice = solved, Choice(weights, solved, best.curvature if best else 0.0)
        self.nodes.refuse_impossible(solved)
        try:
            self._deviation = deviation(solved.problem, solved.policy, solved.flow)
        except NotFinite:
            raise DivergenceError(
                "The agents' costs are not finite. Look for a cost that falls without limit as the control "
                "grows, or for a log or a root of a negative number, and set control_bounds if need be."
            ) from None
        cost, nothing = Estimate(solved.cost, 0.0), Estimate(0.0, 0.0)
        curves, final = curves_of(solved), (solved.flow.mass[-1, 0] @ solved.problem.space.x).numpy()
        facing = solved.problem.facing(solved.flow, solved.policy)
        self.score = replace(
            Score(cost, cost.value, nothing, 0.0, self._deviation.worth, curves, final, None),
            final_stock=final_stock(shared_by(facing)),
            market_imbalance=float(solved.problem.imbalances(solved.flow, facing).abs().max()),
        )
        self.deviation_width = self.nodes.deviation_width(solved)

    @cached_property
    def queries(self) -> Queries:
        return queries_of(self.solved)

    def exploitability(self) -> Estimate:
        return Estimate(self._deviation.gain, 0.0)

    def stationarity(self) -> Estimate | None:
        return None if self.search.rule else Estimate(self._optimality.distance, 0.0)

    def valleys(self) -> Valleys | None:
        return None if self.search.rule else self._optimality.valleys

    def equilibria(self) -> Equilibria | None:
        return equilibria(self.nodes, self.solved) if self.solved.found else None

    def figures(self) -> dict[str, object]:
        mesh = self.solved.start.mesh
        return (
            {}
            if mesh is None
            else {"grid_nodes": list(mesh.shape), "grid_cost_change": self.progress.grid_change}
        )

    def faults(self) -> list[str]:
        faults, change = [], self.progress.grid_change
        fears = self.solved.problem.fears(self.solved.flow, self.solved.policy)
        if fears and fears.is_unbounded(self.solved.flow.mass):
            faults.append(UNBOUNDED)
        elif not self.solved.found:
            faults.append(
                "No equilibrium was found under this policy, and there may be none. Try a smaller dt, "
                "bounds on the control, or weaker interaction."
            )
        elif not self.nodes.holds(self.solved):
            faults.append(
                "Agents leave every grid that was tried, so their cost may fall without limit. Bound the "
                "control, or make distant states costly."
            )
        elif not abs(change) <= _GRID_TOLERANCE * self.progress.gain(self.solved.cost):
            amount = "cannot be solved" if math.isnan(change) else f"changes the cost by {change:.2g}"
            faults.append(
                f"The finest grid that fits is too coarse: a finer one {amount}. A larger dt leaves "
                "room for more nodes, and solver=lagrangian needs none."
            )
        return faults

    def advice(self, check: str) -> str:
        if self.cut_short and self.settings.steps:
            return "more steps, or leave steps unset"
        if check == "agents":
            return "a smaller dt, or control_bounds if a best control may not exist"
        return "policy_bounds, as her cost may fall without limit, or another initial_policy"

    def unregulated_curves(self) -> Curves:
        level = getattr(self.game, "unregulated_policy", None)
        if level is None:
            return {}
        table: Tensor = torch.as_tensor(level, dtype=torch.float64).expand(
            self.game.time_steps + 1, self.game.policy_dim
        )
        solved = self.nodes.fit(rule_policy(table), None, FINE, True, 1)
        return curves_of(solved) if solved.found else {}

    @cached_property
    def _optimality(self) -> Optimality:
        return Optimality.of(self.search, self.progress, self.choice)
