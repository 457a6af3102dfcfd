"""Dynamic programming as an examiner of answers that networks gave. It shares no estimate with them."""

import math
from functools import cached_property

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.control_problem import Policy
from stackelberg_mfg.bellman.discretisation.base import Discretisation
from stackelberg_mfg.bellman.discretisation.multiplicity import equilibria
from stackelberg_mfg.bellman.principal.descent import Choice
from stackelberg_mfg.bellman.principal.local_search import ROUGH
from stackelberg_mfg.bellman.principal.optimality import Optimality, finish
from stackelberg_mfg.bellman.principal.policies import Policies, rule_policy
from stackelberg_mfg.bellman.principal.policy_search import PolicySearch
from stackelberg_mfg.bellman.principal.progress import Progress
from stackelberg_mfg.engine.answer import Answer
from stackelberg_mfg.engine.findings import Equilibria
from stackelberg_mfg.equations.population import Population


@torch.no_grad()
def policy_of(answer: Answer) -> tuple[Policy, Tensor | None]:
    """The answer's policy on tables, and its table (dates + 1, components) if it reads only time."""
    game, queries = answer.game, answer.queries
    if callable(answer.rule):
        return rule_policy(answer.rule), None
    if "x" not in answer.settings.policy:
        rows = [queries.policy(date, None, None)[0] for date in range(game.time_steps + 1)]
        table = torch.stack(rows).double().cpu()
        return rule_policy(table), table

    def policy(dates: slice, t: Tensor, x: Tensor, mu: Population) -> Tensor:
        key = (dates.start, dates.stop, x.shape[-2], *x.flatten(0, -2)[[0, -1]].flatten().tolist())
        if key not in seen:
            states = queries.named(x.flatten(0, -2))
            seen[key] = torch.stack(
                [queries.policy(n, states, None) for n in range(dates.start, dates.stop)]
            ).to(t)
        return seen[key].unflatten(0, (len(t),) + (1,) * (x.ndim - 3))

    seen: dict[tuple[float, ...], Tensor] = {}
    return policy, None


class TableExaminer:
    def __init__(self, answer: Answer, nodes: Discretisation, terminal_policy: bool) -> None:
        self.answer, self.nodes, self.terminal_policy = answer, nodes, terminal_policy
        self.policy, self.table = policy_of(answer)
        # Set by `optimality`. Dynamic programming can go on from it.
        self.progress: Progress | None = None

    @cached_property
    def own(self) -> Choice:
        """The equilibrium on tables that lies nearest to the answer's."""
        start = self.nodes.start_near(self.answer.queries, self.policy)
        return Choice(torch.empty(0), self.nodes.fit(self.policy, start, ROUGH / 10, False, 1))

    def equilibria(self) -> Equilibria | None:
        return equilibria(self.nodes, self.own.solved) if self.own.solved.found else None

    @cached_property
    def optimality(self) -> Optimality:
        policies = Policies.of(
            self.nodes.game, self.answer.settings.policy == "constant", self.terminal_policy
        )
        search = PolicySearch(self.nodes, policies, False, None, self.table, initial_is_scanned=True)
        self.progress = progress = finish(search.explore())
        curvature = min((one.curvature for one in progress.optima if one.cost < math.inf), default=0.0)
        weights = search.zero if search.initial is None else search.initial
        return Optimality.of(
            search, progress, Choice(weights, self.own.solved, curvature), self.table is not None
        )
