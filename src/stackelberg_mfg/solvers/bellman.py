"""`bellman`: dynamic programming on tables. A step solves the equilibrium under one policy."""

import math
from dataclasses import asdict, fields, replace
from typing import Any

import torch
from torch import Tensor, nn

from stackelberg_mfg.bellman.answer import BellmanAnswer
from stackelberg_mfg.bellman.contract_answer import ContractAnswer
from stackelberg_mfg.bellman.discretisation.base import Start
from stackelberg_mfg.bellman.equilibrium.mean_field import Flow
from stackelberg_mfg.bellman.nodes.graded_mesh import mesh_from
from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.bellman.principal.contract_search import ContractSearch
from stackelberg_mfg.bellman.principal.descent import Choice
from stackelberg_mfg.bellman.principal.policies import Policies, rule_policy
from stackelberg_mfg.bellman.principal.policy_search import PolicySearch, Stage
from stackelberg_mfg.bellman.principal.progress import Candidate, Progress, kept
from stackelberg_mfg.solvers.base import Outcome, Problem, Solver

_SEARCH_ONLY = ("pending", "optima", "knots")


class BellmanSolver(Solver):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        nodes, reads = problem.tables(), self.settings.policy
        assert nodes is not None
        policies = Policies.of(nodes.game, reads == "constant", problem.terminal_policy)
        rule = None if self.rule is None else rule_policy(self.rule)
        if rule is None and not nodes.game.policy_dim:
            rule = rule_policy(torch.zeros(nodes.game.time_steps + 1, 0))
        search = ContractSearch if nodes.game.payment else PolicySearch
        self.search = search(nodes, policies, "x" in reads, rule, problem.initial_policy)
        # As the last whole stage left it, and the steps that the present stage has taken since.
        self.progress, self.steps_in_stage = Progress(), 0
        self.best: Candidate | None = None
        self._stage: Stage | None = None
        self._pending: tuple[Candidate | None, Progress | None] | None = None
        # Lightning differentiates the loss. The true gradient is the adjoint's, which the search holds.
        self.handle = nn.Parameter(torch.zeros(()))

    def loss(self) -> Tensor:
        self._pending = self._pending or self._advance()
        best = self._pending[0]
        return self.handle * 0 + (best.cost if best else math.nan)

    def update(self) -> None:
        assert self._pending is not None
        (self.best, progress), self._pending = self._pending, None
        self.progress, self.steps_in_stage = (
            (progress, 0) if progress else (self.progress, self.steps_in_stage + 1)
        )
        cost = self.best.cost if self.best and self.best.cost < math.inf else math.nan
        self.record(loss=cost, principal_cost=cost)

    @torch.no_grad()
    def _advance(self) -> tuple[Candidate | None, Progress | None]:
        """The best choice after one more equilibrium, and the progress if that ends a stage."""
        if self._stage is None:
            self._stage = self.search.advance(self.progress)
            for _ in range(self.steps_in_stage):
                next(self._stage, None)
        try:
            choice: Choice = next(self._stage)
        except StopIteration as end:
            self._stage = None
            return min(end.value.optima[:1] or end.value.pending, key=lambda one: one.cost), end.value
        improves = self.best is None or choice.cost < self.best.cost or self.progress.stage == "refine"
        # A policy of the state means nothing without its knots, which are stored when the stage ends.
        usable = choice.weights.shape[1] == 1 or self.progress.knots or choice.solved.start.mesh is None
        return kept(choice) if improves and usable else self.best, None

    def outcome(self) -> Outcome:
        done = self.progress.stage == "done"
        return Outcome(
            done or self.step >= (self.settings.steps or math.inf), not (done and self.progress.settled)
        )

    def answer(self) -> BellmanAnswer:
        if isinstance(self.search, ContractSearch):
            return ContractAnswer(self.search, self.best, self.progress, self.settings, self.rule)
        return BellmanAnswer(self.search, self.best, self.progress, self.settings, self.rule)

    def weights(self) -> dict[str, Any]:
        progress = self.progress
        return {
            "best": self.best and _plain(self.best),
            "optima": [_plain(optimum) for optimum in progress.optima],
            "knots": progress.knots and asdict(progress.knots),
            "search": {
                f.name: getattr(progress, f.name) for f in fields(progress) if f.name not in _SEARCH_ONLY
            },
        }

    def load_weights(self, weights: dict[str, Any]) -> None:
        self.best, self._stage, self._pending = weights["best"] and _candidate(weights["best"]), None, None
        optima, knots = [*map(_candidate, weights["optima"])], weights["knots"] and Mesh(**weights["knots"])
        self.progress = Progress(optima=optima, knots=knots, **weights["search"])

    def scratch(self) -> dict[str, Any]:
        return {"pending": [*map(_plain, self.progress.pending)], "steps_in_stage": self.steps_in_stage}

    def load_scratch(self, scratch: dict[str, Any]) -> bool:
        self.progress = replace(self.progress, pending=[*map(_candidate, scratch["pending"])])
        self.steps_in_stage = scratch["steps_in_stage"]
        return True

    def start_from_answer(self) -> None:
        if self.progress.stage == "descend":
            self.progress = replace(self.progress, stage="screen")

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"weights": self.weights()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if "weights" in state:
            self.load_weights(state["weights"])
        super().set_extra_state(state)


def _plain(candidate: Candidate) -> dict[str, Any]:
    flow, mesh = candidate.start.flow, candidate.start.mesh
    tables = {name: table.detach().contiguous() for name, table in vars(flow).items() if table is not None}
    return vars(candidate) | {"start": {"flow": tables, "mesh": mesh and asdict(mesh)}}


def _candidate(plain: dict[str, Any]) -> Candidate:
    flow, mesh = plain["start"]["flow"], plain["start"]["mesh"]
    start = Start(Flow(**flow), mesh and mesh_from(mesh))
    return Candidate(plain["weights"], start, plain["cost"], plain["curvature"])
