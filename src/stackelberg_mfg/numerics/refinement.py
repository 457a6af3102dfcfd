"""Solve a stochastic problem through a deterministic one (defect correction).

A search on one fixed sample is safe and quick, but its answer carries that sample's error. So at the answer,
gradients are averaged over fresh samples. Their difference from the fixed sample's gradient is added to every
later evaluation, and the search goes on to the zero of the corrected gradient.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from stackelberg_mfg.numerics.correction import Correction
from stackelberg_mfg.numerics.escape import Escape
from stackelberg_mfg.numerics.saddle import Evaluation, Layout
from stackelberg_mfg.numerics.search import NoWayBack, Search

_FIRST_ROUND = 16
# The follower's equation is far less noisy than the leader's gradient.
_FIRST_ROUND_WITHOUT_LEADER = 6
_MOST_SAMPLES = 400
_MOST_ROUNDS = 7
_MOST_REFRAMES = 8
_MOST_SETTLING = 4
_MOST_STEPS = 1000


@dataclass
class Refinement:
    """With a `budget`, exactly that many evaluations are used. Otherwise it takes enough fresh samples to
    bring the relative sampling error to about `tolerance`."""

    search: Search
    tolerance: float
    exact: bool
    budget: int | None
    correction: Correction = field(default_factory=Correction)
    escape: Escape = field(default_factory=Escape)
    step: int = 0
    # Searches that have reached their end, and the step at which the present one began.
    rounds: int = 0
    search_began: int = 0
    reframed: int = 0
    # Fresh samples still to take before the next search.
    wanted: int = 0
    # Steps of the follower alone after the last search, and the error that it leaves in the leader's cost.
    settling: int = 0
    cost_shift: float = 0.0
    finished: bool = False

    @property
    def sample(self) -> int:
        """The index of the sample to read next. The fixed sample is 0."""
        return self.step if self.wanted else 0

    def advance(self, evaluation: Evaluation, layout: Layout, reframe: Callable[[], bool]) -> Tensor:
        """The next point to read.

        In the first search, `reframe` is called wherever a point is accepted. It may change what the weights
        mean a little, and says whether it did.
        """
        if self.wanted:
            point = self._measure(evaluation, layout)
        elif self.escape.home:
            point = self.escape.advance(evaluation, layout)
        else:
            point = self._search(evaluation, layout, reframe)
        self.step += 1
        if self.step >= (self.budget or _MOST_STEPS):
            self.finished = True
            # End on a point that has been judged, not on a trial.
            judged = self.search.anchor[0] if self.search.anchor else self.correction.point
            judged = self.escape.home[0] if self.escape.home else judged
            if not self.search.done and judged is not None:
                return judged
        return point

    def _measure(self, evaluation: Evaluation, layout: Layout) -> Tensor:
        if not evaluation.finite:
            raise NoWayBack
        self.correction.add(evaluation, layout)
        self.wanted -= 1
        if self.wanted:
            return evaluation.point
        self.search_began = self.step
        self.search.restart_charging_from(evaluation, layout)
        self.search.tolerance = self.tolerance / 5
        return self._search(self.correction.at_rest(evaluation), layout, lambda: False, simulated=False)

    def _search(
        self, evaluation: Evaluation, layout: Layout, reframe: Callable[[], bool], simulated: bool = True
    ) -> Tensor:
        if self.search.done:
            return self._settle(evaluation, layout)
        anchor = self.search.anchor
        point = self.search.advance(self.correction.apply(evaluation, layout), layout)
        first_end = self.search.done and self.rounds == 0 and not self.search.gave_up
        if first_end and (start := self.escape.begin(evaluation, layout)) is not None:
            self.search.restart()
            return start
        accepted = self.search.done or self.search.anchor is not anchor
        if (
            accepted
            and self.rounds == 0
            and not self.search.gave_up
            and self.reframed < _MOST_REFRAMES
            and reframe()
        ):
            self.reframed += 1
            self.search.restart()
            return evaluation.point
        if self.search.done:
            self.wanted = 0 if self.exact or self.search.gave_up else self._next_round(evaluation, layout)
            self.rounds += 1
            if simulated:
                self.correction.rest_at(evaluation)
            if self.search.gave_up:
                self.finished = self.budget is None
            elif not self.wanted:
                return self._settle(evaluation, layout)
        return point

    def _settle(self, evaluation: Evaluation, layout: Layout) -> Tensor:
        """A few steps of the follower alone, whose error enters the leader's cost at first order."""
        if not evaluation.finite:
            raise NoWayBack
        evaluation = self.correction.apply(evaluation, layout)
        self.cost_shift = layout.cost_shift(evaluation.point, evaluation.gradient)
        settled = abs(self.cost_shift) <= max(self.correction.cost_stderr, 1e-5 * abs(evaluation.value))
        if settled or self.settling >= _MOST_SETTLING or self.search.gave_up:
            self.finished = self.budget is None
            return evaluation.point
        self.settling += 1
        inner, _ = self.search.inner.advance(
            layout.inner(evaluation.point),
            layout.inner(evaluation.gradient),
            evaluation.follower_metric,
            math.inf,
        )
        return torch.cat([layout.leader(evaluation.point), inner])

    def _next_round(self, evaluation: Evaluation, layout: Layout) -> int:
        taken = self.correction.samples
        if self.budget is not None:
            reserve = max(12, 3 * (self.step - self.search_began) // 2 if self.rounds else 0)
            left, wanted = self.budget - self.step - 1 - reserve, max(_FIRST_ROUND, 4 * taken)
            wanted = wanted if left >= 2 * wanted + reserve else left
            return wanted if wanted > taken // 4 else 0
        if 0 < self.rounds < _MOST_ROUNDS and self.search.held_back(evaluation) > self.tolerance / 2:
            # The answer is still on the move, so samples taken at earlier points count for less.
            self.correction.samples //= 4
            return 2 * _FIRST_ROUND
        if self.rounds == 0:
            return _FIRST_ROUND if layout.leaders else _FIRST_ROUND_WITHOUT_LEADER
        if self.rounds > 1:
            return 0
        # The first correction has just shown how far off one sample's answer is.
        needed = min((self._relative_move(evaluation, layout) / self.tolerance) ** 2, _MOST_SAMPLES)
        return math.ceil(needed) - taken if needed > 1.5 * taken else 0

    def _relative_move(self, evaluation: Evaluation, layout: Layout) -> float:
        assert self.correction.point is not None
        move, moves = evaluation.point - self.correction.point, [0.0]
        if self.search.size is not None:
            moves.append(
                evaluation.leader_metric.norm(layout.leader(move)) / (float(self.search.size.norm()) + 1e-30)
            )
        if len(move) > layout.leaders:
            follower = evaluation.follower_metric.norm(layout.inner(move).chunk(2)[0])
            moves.append(follower / float(self.search.inner.scale[0]))
        return max(moves)
