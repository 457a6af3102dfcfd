"""Solve a stochastic problem through a deterministic one (defect correction).

A search on one fixed sample is safe and quick, but its answer carries that sample's error. So at the answer,
gradients are averaged over fresh samples. Their difference from the fixed sample's gradient is added to every
later reading, and the search goes on to the zero of the corrected gradient.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from stackelberg_mfg.numerics.saddle import Layout, Reading
from stackelberg_mfg.numerics.search import NoWayBack, Search

_FIRST_ROUND = 16
_MOST_SAMPLES = 400
_MOST_REFRAMES = 8
_MOST_STEPS = 1000


@dataclass
class Refinement:
    """With a `budget`, exactly that many readings are used. Otherwise it takes enough fresh samples to
    bring the relative sampling error to about `tolerance`."""

    search: Search
    tolerance: float
    exact: bool
    budget: int | None
    step: int = 0
    rounds: int = 0
    reframed: int = 0
    # Fresh samples: wanted in this round, taken in it so far, and pooled from earlier rounds.
    wanted: int = 0
    taken: int = 0
    pooled: int = 0
    total: Tensor | None = None
    correction: Tensor | None = None
    # Where the last search ended, with the fixed sample's own value and gradient there.
    rest: tuple[Tensor, float, Tensor] | None = None
    search_began: int = 0
    finished: bool = False

    @property
    def sample(self) -> int:
        """The index of the sample to read next. The fixed sample is 0."""
        return self.step if self.taken < self.wanted else 0

    def advance(
        self, reading: Reading, layout: Layout, reframe: Callable[[], bool] = lambda: False
    ) -> Tensor:
        """The next point to read.

        In the first search, `reframe` is called wherever a point is accepted. It may change what the weights
        mean a little, and says whether it did.
        """
        measuring = self.sample != 0
        point = self._measure(reading, layout) if measuring else self._search(reading, layout, reframe)
        self.step += 1
        if self.step >= (self.budget or _MOST_STEPS):
            self.finished = True
            if not self.search.done and self.search.anchor is not None:
                return self.search.anchor[0]
            if not self.search.done and self.rest is not None:
                return self.rest[0]
        return point

    def _measure(self, reading: Reading, layout: Layout) -> Tensor:
        if not reading.finite:
            raise NoWayBack
        assert self.rest is not None
        self.total = reading.gradient if self.total is None else self.total + reading.gradient
        self.taken += 1
        if self.taken < self.wanted or self.step + 1 == self.budget:
            return reading.point
        _, value, gradient = self.rest
        earlier = 0 if self.correction is None else self.pooled * self.correction
        self.pooled += self.taken
        self.correction = (earlier + self.total - self.taken * gradient) / self.pooled
        self.search_began = self.step
        self.search.restart()
        self.search.tolerance = self.tolerance / 5
        return self._search(replace(reading, value=value, gradient=gradient), layout)

    def _search(
        self, reading: Reading, layout: Layout, reframe: Callable[[], bool] = lambda: False
    ) -> Tensor:
        if self.search.done:
            return reading.point
        corrected = reading
        if self.correction is not None and self.rest is not None:
            value = reading.value + float(self.correction @ (reading.point - self.rest[0]))
            corrected = replace(reading, value=value, gradient=reading.gradient + self.correction)
        anchor = self.search.anchor
        point = self.search.advance(corrected, layout)
        accepted = self.search.done or self.search.anchor is not anchor
        if accepted and self.rounds == 0 and self.reframed < _MOST_REFRAMES and reframe():
            self.reframed += 1
            self.search.restart()
            return reading.point
        if self.search.done:
            wanted = 0 if self.exact else self._next_round(reading, layout)
            self.finished = wanted == 0 and self.budget is None
            self.rounds += 1
            self.wanted, self.taken, self.total = wanted, 0, None
            self.rest = reading.point, reading.value, reading.gradient
        return point

    def _next_round(self, reading: Reading, layout: Layout) -> int:
        if self.budget is not None:
            reserve = max(12, 3 * (self.step - self.search_began) // 2 if self.rounds else 0)
            left, wanted = self.budget - self.step - 1 - reserve, max(_FIRST_ROUND, 4 * self.pooled)
            wanted = wanted if left >= 2 * wanted + reserve else left
            return wanted if wanted > self.pooled // 4 else 0
        if self.rounds != 1:
            return 0 if self.rounds else _FIRST_ROUND
        # The first correction has just shown how far off one sample's answer is.
        needed = min((self._relative_move(reading, layout) / self.tolerance) ** 2, _MOST_SAMPLES)
        return math.ceil(needed) - self.pooled if needed > 2 * self.pooled else 0

    def _relative_move(self, reading: Reading, layout: Layout) -> float:
        assert self.rest is not None
        move = reading.point - self.rest[0]
        if layout.leaders and self.search.size is not None:
            return reading.leader_metric.norm(layout.leader(move)) / (float(self.search.size.norm()) + 1e-30)
        return reading.follower_metric.norm(move.chunk(2)[0]) / float(self.search.inner.scale[0])
