"""Restarts, for a search that has ended where some of the leader's entries have no slope at all.

That is common: no subsidy buys no effort, and neither does a small one. Nor has a symmetric start a slope.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from stackelberg_mfg.numerics.evaluation import Evaluation, Layout
from stackelberg_mfg.numerics.fixed_point import InnerFixedPoint
from stackelberg_mfg.numerics.search import NonFiniteError, Search
from stackelberg_mfg.numerics.stopping import StoppingRule

# None takes the level of the entries that do have a slope.
_SHIFTS = (None, 1.0, -1.0, 10.0, -10.0)
_MOST_IMPROVEMENTS = 3
_TOLERANCE = 0.01
_OFF_PARABOLA = 0.05


@dataclass
class Restarts:
    """Tries a rough search from each other start in turn, until one ends below the incumbent."""

    # While other starts are being tried: the point to beat, its value, and its entries without a slope.
    incumbent: tuple[Tensor, float, Tensor] | None = None
    search: Search = field(default_factory=lambda: Search(_TOLERANCE))
    # The least scale and the noise floor of the incumbent's inner fixed point.
    inner_limits: tuple[Tensor, Tensor] | None = None
    tried: int = 0
    attempts_left: int = _MOST_IMPROVEMENTS

    @property
    def active(self) -> bool:
        return self.incumbent is not None

    def begin(self, end: Evaluation, layout: Layout, inner: InnerFixedPoint) -> Tensor | None:
        """The first other start, or None if the search's end needs none."""
        flat = (torch.as_tensor(layout.unit_shift) != 0) & (layout.leader(end.gradient) == 0)
        if not self.attempts_left or not flat.any():
            return None
        self.incumbent, self.tried = (end.point, end.value, flat), 0
        self.inner_limits = inner.least_scale, inner.noise_floor
        self.attempts_left -= 1
        return self._next_start(end, layout)

    def advance(self, evaluation: Evaluation, layout: Layout) -> Tensor:
        """The next point to read. Once no longer `active`, that is the best one found."""
        assert self.incumbent is not None
        at_start = not self.search.region.center.exists
        try:
            point = self.search.advance(evaluation, layout)
        except NonFiniteError:
            return self._next_start(evaluation, layout)
        if at_start and self.search.region.center.exists and self._in_same_valley(evaluation, layout):
            return self._next_start(evaluation, layout)
        if not self.search.done:
            return point
        _, value, _ = self.incumbent
        if self.search.gave_up or not evaluation.value < value - 1e-5 * abs(value) - 1e-12:
            return self._next_start(evaluation, layout)
        self.incumbent = None
        return point

    def _in_same_valley(self, start: Evaluation, layout: Layout) -> bool:
        """Whether the start lies on a parabola whose bottom is the incumbent. It does where the entries have
        no effect but their own cost, as for a tax on the initial state."""
        assert self.incumbent is not None
        point, value, _ = self.incumbent
        slope = float(layout.leader(start.gradient) @ layout.leader(start.point - point))
        return abs(start.value - value - slope / 2) < _OFF_PARABOLA * slope

    def _next_start(self, like: Evaluation, layout: Layout) -> Tensor:
        assert self.incumbent is not None and self.inner_limits is not None
        point, _, flat = self.incumbent
        x, sloped = layout.leader(point), (torch.as_tensor(layout.unit_shift) != 0) & ~flat
        # A search that is heading for zero must not chase it for ever.
        least_size = torch.full((len(like.leader_metric.lengths),), 0.1, dtype=torch.float64)
        self.search = Search(_TOLERANCE, stopping=StoppingRule(least_size))
        self.search.inner.least_scale, self.search.inner.noise_floor = self.inner_limits
        while self.tried < len(_SHIFTS):
            shift, self.tried = _SHIFTS[self.tried], self.tried + 1
            target = x[sloped].median() if shift is None else layout.shifted(point, shift)
            start = torch.where(flat, target, x).clamp(layout.low, layout.high)
            if start.isfinite().all() and not torch.equal(start, x):
                return torch.cat([start, layout.inner(point)])
        self.incumbent, self.attempts_left = None, 0
        return point
