"""Solve a stochastic problem through a deterministic one (defect correction).

A search on one fixed sample is safe and quick, but its answer carries that sample's error. So at the answer,
gradients are averaged over fresh samples. Their difference from the fixed sample's gradient is added to every
later evaluation, and the search goes on to the zero of the corrected gradient. The phases:

    first search → sampling ⇄ corrected search → polishing
        ⇅
     restarts

An exact problem needs no samples, and goes from its first search to polishing. One with heavy tails goes
from there to averaging.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor

from stackelberg_mfg.numerics import sample_size
from stackelberg_mfg.numerics.averaging import Averaging
from stackelberg_mfg.numerics.correction import SampleCorrection
from stackelberg_mfg.numerics.evaluation import Evaluation, Layout
from stackelberg_mfg.numerics.restarts import Restarts
from stackelberg_mfg.numerics.search import NonFiniteError, Search

Phase = Literal["first search", "restarts", "sampling", "corrected search", "polishing", "averaging"]
# May change the fixed sample's problem a little, as by rescaling inputs, and says whether it did. It is told
# whether the search has just come near its end.
Adapt = Callable[[bool], bool]

# A search is near its end once the leader's whole step is this small beside her functions.
_NEAR = 0.05
# No use in solving the inner equations more exactly than a few samples state them.
_SLACK_OF_FEW_SAMPLES = (3.0, 8.0)
_MOST_ROUNDS = 7
_MOST_ADAPTATIONS = 8
_MOST_POLISHING_STEPS = 4
_MOST_STEPS = 1000


@dataclass
class Refinement:
    """With a `budget`, exactly that many evaluations are used. Otherwise it takes enough fresh samples to
    bring the relative sampling error to about `tolerance`."""

    search: Search
    tolerance: float
    exact: bool
    budget: int | None
    # Whether a few paths carry much of the cost of a leader who has no follower.
    heavy_tails: bool = False
    # Whether the noisiest part of the cost is stratified, so that a few samples may be enough.
    stratified: bool = False
    averaging: Averaging = field(default_factory=Averaging)
    correction: SampleCorrection = field(default_factory=SampleCorrection)
    restarts: Restarts = field(default_factory=Restarts)
    phase: Phase = "first search"
    # Evaluations so far, and the one that ended the phase before.
    step: int = 0
    phase_began: int = 0
    # Searches that have reached their end.
    rounds: int = 0
    adaptations: int = 0
    near_end: bool = False
    samples_due: int = 0
    polishing_steps: int = 0
    # The error that the follower's last residual leaves in the leader's cost.
    cost_shift: float = 0.0
    second_order_shift: float = 0.0
    finished: bool = False

    @property
    def sample(self) -> int:
        """The index of the sample to read next. The fixed sample is 0."""
        return self.step if self.phase in ("sampling", "averaging") else 0

    @property
    def steps_left(self) -> int:
        return (self.budget or _MOST_STEPS) - self.step

    @property
    def cost_stderr(self) -> float:
        """The error in the leader's cost that comes from the follower's being solved inexactly."""
        return math.hypot(self.correction.cost_stderr, self.cost_shift, self.second_order_shift)

    def advance(
        self, evaluation: Evaluation, layout: Layout, adapt: Adapt = lambda near_end: False
    ) -> Tensor:
        """The next point to read.

        In the first search, `adapt` is called wherever a point is accepted.
        """
        match self.phase:
            case "first search":
                point = self._first_search(evaluation, layout, adapt)
            case "restarts":
                point = self._restart(evaluation, layout)
            case "sampling":
                point = self._sample(evaluation, layout)
            case "corrected search":
                point = self._corrected_search(evaluation, layout)
            case "polishing":
                point = self._polish(evaluation, layout)
            case "averaging":
                point = self._average(evaluation, layout)
        self.step += 1
        if self.steps_left > 0:
            return point
        self.finished = True
        accepted = self.averaging.mean if self.search.done else self._last_accepted()
        return point if accepted is None else accepted

    def afresh(self, search: Search) -> "Refinement":
        """A refinement that begins with this search, and has the steps that are left of this one's."""
        restarts = Restarts(attempts_left=self.restarts.attempts_left)
        fixed = self.tolerance, self.exact, self.budget, self.heavy_tails, self.stratified
        return Refinement(search, *fixed, restarts=restarts, step=self.step)

    def _enter(self, phase: Phase) -> None:
        self.phase, self.phase_began = phase, self.step

    def _first_search(self, evaluation: Evaluation, layout: Layout, adapt: Adapt) -> Tensor:
        search, center = self.search, self.search.region.center
        point = search.advance(evaluation, layout)
        if search.gave_up:
            return self._end_round(point, evaluation, layout)
        if search.done and (start := self.restarts.begin(evaluation, layout, search.inner)) is not None:
            search.warm_start()
            self._enter("restarts" if self.restarts.active else "first search")
            return start
        if (search.done or search.region.center is not center) and self.adaptations < _MOST_ADAPTATIONS:
            was_near = self.near_end
            length, radius = search.region.step_length, search.region.radius
            self.near_end = search.done or (
                search.stopping.relative(length) < _NEAR and length < 0.9 * radius
            )
            if adapt(self.near_end and not was_near):
                self.adaptations += 1
                # A short step is safe to take, though what it was judged by has changed.
                point = point if self.near_end and not search.done else evaluation.point
                search.warm_start()
                return point
        return self._end_round(point, evaluation, layout) if search.done else point

    def _restart(self, evaluation: Evaluation, layout: Layout) -> Tensor:
        point = self.restarts.advance(evaluation, layout)
        if not self.restarts.active:
            self._enter("first search")
        return point

    def _sample(self, fresh: Evaluation, layout: Layout) -> Tensor:
        if not fresh.finite:
            raise NonFiniteError
        self.correction.add(fresh, layout)
        self.samples_due = 0 if self.rounds == 1 and self._few_samples_do() else self.samples_due - 1
        if self.samples_due:
            return fresh.point
        self.search.warm_start()
        self.search.ridge.recenter(fresh, layout)
        self.search.tolerance = self.tolerance / 5
        if self._few_samples_do():
            self.search.inner_slack = _SLACK_OF_FEW_SAMPLES
        self._enter("corrected search")
        return self._corrected_search(self.correction.fixed_evaluation(fresh), layout)

    def _corrected_search(self, evaluation: Evaluation, layout: Layout) -> Tensor:
        point = self.search.advance(self.correction.apply(evaluation, layout, not self.stratified), layout)
        return self._end_round(point, evaluation, layout) if self.search.done else point

    def _end_round(self, answer: Tensor, evaluation: Evaluation, layout: Layout) -> Tensor:
        if self.heavy_tails and self.search.ridge.weight and not self.search.gave_up:
            self.rounds += 1
            self._enter("averaging")
            return answer
        self.samples_due = 0 if self.exact or self.search.gave_up else self._sample_size(evaluation, layout)
        # A corrected search that ends at once has read nothing new of the fixed sample.
        if self.rounds == 0 or self.step > self.phase_began:
            self.correction.move_to(evaluation)
        self.rounds += 1
        self._enter("sampling" if self.samples_due else "polishing")
        if self.search.gave_up:
            self.finished = self.budget is None
            return answer
        return answer if self.samples_due else self._polish(evaluation, layout)

    def _polish(self, evaluation: Evaluation, layout: Layout) -> Tensor:
        """A few steps of the follower alone, whose error enters the leader's cost at first order."""
        if not evaluation.finite:
            raise NonFiniteError
        evaluation = self.correction.apply(evaluation, layout, not self.stratified)
        point, gradient = evaluation.point, evaluation.gradient
        self.cost_shift = layout.cost_shift(point, gradient)
        self.second_order_shift = self.correction.second_order_shift(
            point, layout, evaluation.follower_metric.lengths
        )
        negligible = abs(self.cost_shift) <= max(self.correction.cost_stderr, 1e-5 * abs(evaluation.value))
        if negligible or self.polishing_steps >= _MOST_POLISHING_STEPS or self.search.gave_up:
            self.finished = self.budget is None
            return point
        self.polishing_steps += 1
        inner, _ = self.search.inner.advance(
            layout.inner(point), layout.inner(gradient), evaluation.follower_metric, math.inf
        )
        return torch.cat([layout.leader(point), inner])

    def _average(self, fresh: Evaluation, layout: Layout) -> Tensor:
        point = self.averaging.advance(fresh, layout, self.search.ridge.weight)
        if self.budget is not None or not self.averaging.settled(
            self.tolerance / self.search.stopping.relative(1)
        ):
            return point
        self.finished = True
        assert self.averaging.mean is not None
        return self.averaging.mean

    def _sample_size(self, end: Evaluation, layout: Layout) -> int:
        taken = self.correction.samples
        if self.budget is not None:
            last_search_steps = self.step - self.phase_began if self.rounds else 0
            return sample_size.within_budget(self.budget - self.step - 1, last_search_steps, taken)
        if self.rounds == 0:
            return sample_size.FIRST_ROUND if layout.leaders else sample_size.FIRST_ROUND_WITHOUT_LEADER
        ridge_bias = self.search.stopping.relative(self.search.ridge.bias(end))
        if self.rounds < _MOST_ROUNDS and ridge_bias > self.tolerance / 2:
            # The answer is still on the move, so samples taken at earlier points count for less.
            self.correction.samples //= 4
            return 2 * sample_size.FIRST_ROUND
        if self.rounds > 1 or self._few_samples_do():
            return 0
        # The first correction has just shown how far off one sample's answer is.
        return sample_size.for_tolerance(self._relative_move(end, layout), self.tolerance, taken)

    def _few_samples_do(self) -> bool:
        search, taken = self.search, self.correction.samples
        if self.budget or not (self.stratified and search.ridge.weight) or taken >= sample_size.FIRST_ROUND:
            return False
        leader, follower = self.correction.spreads
        error = max(
            search.stopping.relative(leader / search.ridge.weight), follower / float(search.inner.scale[0])
        )
        return sample_size.already_enough(error, self.tolerance, taken)

    def _relative_move(self, end: Evaluation, layout: Layout) -> float:
        """How far the last search went: the leader or the follower, whichever went farther."""
        assert self.correction.point is not None
        move = end.point - self.correction.point
        leader = self.search.stopping.relative(end.leader_metric.norm(layout.leader(move)))
        if len(move) == layout.leaders:
            return leader
        return max(
            leader, end.follower_metric.norm(layout.follower(move)) / float(self.search.inner.scale[0])
        )

    def _last_accepted(self) -> Tensor | None:
        """Where to end if the steps run out in mid-search, when the next point is only a trial."""
        if self.restarts.incumbent is not None:
            return self.restarts.incumbent[0]
        center = self.search.region.center
        return center.point if center.exists else self.correction.point
