"""The answer of dynamic programming to a game with a payment."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from stackelberg_mfg.bellman.answer import BellmanAnswer
from stackelberg_mfg.bellman.principal.contract_search import ANSWER_LEAVES, ContractSearch
from stackelberg_mfg.bellman.principal.local_search import FINE
from stackelberg_mfg.bellman.principal.optimality import Optimality, finish
from stackelberg_mfg.bellman.principal.progress import Candidate, Progress
from stackelberg_mfg.bellman.principal.wages import shortfall_of
from stackelberg_mfg.engine.findings import LocalOptimum, Valleys
from stackelberg_mfg.engine.score import Array, Estimate
from stackelberg_mfg.engine.strategy import Rule
from stackelberg_mfg.settings import Settings

_MOST_STEPS = 12
_SAMPLE = 1024


class ContractAnswer(BellmanAnswer):
    search: ContractSearch

    @torch.no_grad()
    def __init__(
        self,
        search: ContractSearch,
        best: Candidate | None,
        progress: Progress,
        settings: Settings,
        rule: Rule | None,
    ) -> None:
        super().__init__(search, best, progress, settings, rule)
        self._trained, paths = best is not None, self.queries.simulate(_SAMPLE, 0)
        assert paths.payment is not None
        self.score = replace(
            self.score,
            participation_shortfall=Estimate(shortfall_of(self.solved), 0.0),
            payment_sample=(paths.states[-1, :, 0], paths.payment) if self.solved.start.mesh else None,
        )

    def stationarity(self) -> Estimate:
        return Estimate(self._optimality.distance, 0.0)

    def valleys(self) -> Valleys:
        return self._optimality.valleys

    def advice(self, check: str) -> str:
        if check in ("principal", "settling", "unchecked") and not self.settings.steps:
            return "narrower payment_bounds, as ever steeper payments may keep paying"
        return super().advice(check)

    @cached_property
    @torch.no_grad()
    def _optimality(self) -> Optimality:
        """A further descent, on her cost with participation at its last price."""
        search, progress, cost = self.search, self.progress, self.solved.cost
        distance, missed = math.nan, 0.0
        if self._trained and self.solved.found:
            contracts = search.contracts(self.solved.start.mesh, search.priced(progress.price))
            descent = replace(search.descent_on(contracts, progress, ANSWER_LEAVES), most_steps=_MOST_STEPS)
            own = search.under(contracts, self.choice.weights, self.solved.start, FINE)
            if (bottom := finish(descent.run(own))) is not own:
                shares = contracts.shares(own.weights, own.solved.flow, own.solved.problem.space.x)
                distance = float((shares * ((bottom.weights - own.weights) / descent.unit) ** 2).sum().sqrt())
                missed = own.cost - bottom.cost
        columns = [column for name, column in self.score.curves.items() if name.startswith("policy_")]
        policy = np.array(columns).reshape(-1, self.game.time_steps).T
        others = [LocalOptimum(one.cost, self._policy_of(one, policy)) for one in progress.optima[1:]]
        width = (
            f"Scored {progress.scored} contracts, with payments that rise or fall in the final state, and "
            f"descended from {progress.descents}."
        )
        optima = (LocalOptimum(cost - missed, policy), *others)
        return Optimality(distance, Valleys(optima, missed, progress.gain(cost - missed), width))

    def _policy_of(self, other: Candidate, given: Array) -> Array:
        if self.search.rule:
            return given
        weights = self.search.contracts(other.start.mesh).parts(other.weights)[0]
        return weights[self.search.policies.row_of_date[:-1], 0].numpy()
