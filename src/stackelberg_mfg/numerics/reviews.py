"""When to ask whether the features suffice: where a first search ends, and where it is slow or stuck."""

from dataclasses import dataclass

from stackelberg_mfg.numerics.refinement import Refinement
from stackelberg_mfg.numerics.search import Search

_MOST_GROWTHS = 4
# New features are of no use without a search to follow.
_LEAST_STEPS_LEFT = 30
_FAILURES_WHEN_STUCK = 2
_ITERATIONS_WHEN_STUCK = 25
_ITERATIONS_WHEN_SLOW = 6
_SLIGHT_GAIN = 7e-4
_MOVES_BEFORE_KINKS = 6


@dataclass
class Reviews:
    growths: int = 0
    # Whether each question has been asked of the present features.
    asked_when_stuck: bool = False
    asked_at_end: bool = False
    # Whether the leader herself puts kinks in the follower's cost. Fixed features then serve only to start.
    kinked: bool = False
    asked_early: bool = False

    def due(self, refinement: Refinement, few_agents: bool) -> bool:
        """Whether to ask now. Each occasion is given once.

        With few agents a feature, a search on poor features is mostly a slow fit to its sample's noise.
        """
        if self.growths >= _MOST_GROWTHS or refinement.steps_left < _LEAST_STEPS_LEFT or self.asked_at_end:
            return False
        if refinement.rounds:
            self.asked_at_end = True
            return refinement.rounds == 1
        if (
            few_agents
            and not self.asked_early
            and refinement.search.inner.iterations >= _ITERATIONS_WHEN_SLOW
        ):
            self.asked_early = True
            return not self.growths
        if self.asked_when_stuck or refinement.phase != "first search" or not self.stuck(refinement):
            return False
        self.asked_when_stuck = True
        return True

    def stuck(self, refinement: Refinement) -> bool:
        search = refinement.search
        if self.kinked and not self.growths and search.moves >= _MOVES_BEFORE_KINKS:
            return True
        never_settled = search.inner.stalled and search.inner.iterations >= _ITERATIONS_WHEN_STUCK
        return never_settled or search.region.failures >= _FAILURES_WHEN_STUCK

    def note_growth(self, gain: float, search: Search, has_leader: bool) -> None:
        """`gain` is that of the last retraining. If it was slight, only a move of hers can call for more."""
        settled = not has_leader or (self.growths > 0 and search.done and not search.gave_up)
        self.growths, self.asked_when_stuck = self.growths + 1, False
        self.asked_at_end = settled and gain < _SLIGHT_GAIN
