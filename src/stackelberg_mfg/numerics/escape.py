"""Other starts, for a search that has ended where some of the leader's entries have no slope at all.

That is common: no subsidy buys no effort, and neither does a small one. Nor has a symmetric start a slope.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from stackelberg_mfg.numerics.saddle import Evaluation, Layout
from stackelberg_mfg.numerics.search import NoWayBack, Search

# None takes the level of the entries that do have a slope.
_JUMPS = (None, 1.0, -1.0, 10.0, -10.0)
_MOST_GAINS = 3
_SCOUT_TOLERANCE = 0.01


@dataclass
class Escape:
    # While other starts are being tried: the search's end, its value, and its entries without a slope.
    home: tuple[Tensor, float, Tensor] | None = None
    scout: Search = field(default_factory=lambda: Search(_SCOUT_TOLERANCE))
    tried: int = 0
    attempts_left: int = _MOST_GAINS

    def begin(self, end: Evaluation, layout: Layout) -> Tensor | None:
        """The first other start, or None if the search's end needs none."""
        flat = (torch.as_tensor(layout.plain_change) != 0) & (layout.leader(end.gradient) == 0)
        if not self.attempts_left or not flat.any():
            return None
        self.home, self.tried = (end.point, end.value, flat), 0
        self.attempts_left -= 1
        return self._next_start(end, layout)

    def advance(self, evaluation: Evaluation, layout: Layout) -> Tensor:
        """The next point to read. Once `home` is None, the search goes on from it."""
        assert self.home is not None
        try:
            point = self.scout.advance(evaluation, layout)
        except NoWayBack:
            return self._next_start(evaluation, layout)
        if not self.scout.done:
            return point
        value = self.home[1]
        if self.scout.gave_up or not evaluation.value < value - 1e-5 * abs(value) - 1e-12:
            return self._next_start(evaluation, layout)
        self.home = None
        return point

    def _next_start(self, like: Evaluation, layout: Layout) -> Tensor:
        assert self.home is not None
        point, _, flat = self.home
        x, sloped = layout.leader(point), (torch.as_tensor(layout.plain_change) != 0) & ~flat
        # A scout that is heading for zero must not chase it for ever.
        least_size = torch.full((len(like.leader_metric.lengths),), 0.1, dtype=torch.float64)
        self.scout = Search(_SCOUT_TOLERANCE, least_size=least_size)
        while self.tried < len(_JUMPS):
            jump, self.tried = _JUMPS[self.tried], self.tried + 1
            target = x[sloped].median() if jump is None else layout.shifted(point, jump)
            start = torch.where(flat, target, x).clamp(layout.low, layout.high)
            if start.isfinite().all() and not torch.equal(start, x):
                return torch.cat([start, layout.inner(point)])
        self.home, self.attempts_left = None, 0
        return point
