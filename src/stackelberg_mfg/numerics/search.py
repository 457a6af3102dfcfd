"""Find the leader's best stationary point of a deterministic Lagrangian, one evaluation at a time.

The follower and the multiplier are updated together each time. The leader takes a quasi-Newton step,
in a trust region, as soon as their error is small beside her gradient.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from stackelberg_mfg.numerics.equilibrium import InnerIteration, sizes
from stackelberg_mfg.numerics.lbfgs import LBFGS
from stackelberg_mfg.numerics.metric import Metric
from stackelberg_mfg.numerics.saddle import Evaluation, Layout

_INNER_ACCURACY = 0.15
_MOST_RETREATS = 12
_MOST_ABANDONED = 12
_STAGNATION = 15
_BLUR = 20
# Beyond this relative error of the follower, the multiplier's equation says nothing of use.
_FOLLOWER_FIRST = 0.2


class NoWayBack(ArithmeticError):
    """An evaluation was not finite, and there is no finite point to fall back on."""


@dataclass
class Search:
    """`tolerance` is relative to the size of each function. With `nested`, the inner problems are solved to
    that tolerance, one after the other, before every move of the leader."""

    tolerance: float
    nested: bool = False
    radius: float = 0.1
    # The size of each of the leader's functions, where her weights are only a correction to them.
    least_size: Tensor | None = None
    inner: InnerIteration = field(default_factory=InnerIteration)
    curvature: LBFGS = field(default_factory=LBFGS)
    # The last accepted (point, value, gradient), and the last trial's move away from it.
    anchor: tuple[Tensor, float, Tensor] | None = None
    last_move: Tensor | None = None
    # The leader's metric at the anchor, as a trial may throw the agents anywhere; and the trial's length.
    grams: list[Tensor] = field(default_factory=list)
    lengths: list[int] = field(default_factory=list)
    reach: float = 0.0
    start: Tensor | None = None
    size: Tensor | None = None
    # The first curvature seen, which gives the charge the units of the leader's cost.
    stiffness: float = 0.0
    # The leader's entries from which changes are charged, and the charge's gradient there. None is zero.
    charged_from: tuple[Tensor, Tensor] | None = None
    # The relative error of the inner problems, at the last evaluation and at the anchor.
    error: float = 0.0
    anchor_error: float = 0.0
    moves: int = 0
    quiet_moves: int = 0
    values: list[float] = field(default_factory=list)
    retreats: int = 0
    abandoned: int = 0
    # The last trial was rejected, so the anchor is read once more, as the answer.
    returning: bool = False
    done: bool = False

    @property
    def gave_up(self) -> bool:
        return self.abandoned > _MOST_ABANDONED

    def restart(self) -> None:
        """The Lagrangian has shifted a little. What is known of its curvature still holds."""
        self.anchor, self.start, self.done, self.quiet_moves = None, None, False, 0
        self.values, self.returning = [], False
        if self.size is not None:
            self.radius = max(self.radius, 0.05 * float(self.size.norm()))
        self.inner.restart()

    def restart_charging_from(self, evaluation: Evaluation, layout: Layout) -> None:
        """Charge only for further change, so that the charge's bias fades from one search to the next."""
        self.restart()
        if evaluation.ridge is not None:
            self.charged_from = layout.leader(evaluation.point), evaluation.ridge

    def held_back(self, evaluation: Evaluation) -> float:
        """About how much farther the leader would have gone without the charge, relative to her size."""
        if evaluation.ridge is None or self.size is None:
            return 0.0
        charge = evaluation.ridge if self.charged_from is None else evaluation.ridge - self.charged_from[1]
        return _dual_norm(charge, evaluation.leader_metric) / (float(self.size.norm()) + 1e-30)

    def advance(self, evaluation: Evaluation, layout: Layout) -> Tensor:
        """The next point to read. Once `done`, that is the point just read."""
        point = evaluation.point
        if not evaluation.finite:
            return self._retreat(point, evaluation, layout)
        if self.returning:
            self.done = True
            return point
        self.retreats = 0
        evaluation = self._charged(evaluation, layout)
        if self.start is None:
            self.start = point
        if len(point) > layout.leaders:
            in_turn = self.tolerance / 10 if self.nested else _FOLLOWER_FIRST
            inner, error = self.inner.advance(
                layout.inner(point), layout.inner(evaluation.gradient), evaluation.follower_metric, in_turn
            )
            point = torch.cat([layout.leader(point), inner])
            self.error = float((error / self.inner.scale).max())
            if not (error <= self._allowed_error(evaluation, layout).maximum(self.inner.noise)).all():
                if self.anchor is not None and self.inner.stalled:
                    return self._abandon(layout)
                if not self.inner.exhausted:
                    return point
        if layout.leaders == 0:
            self.done = True
            return evaluation.point
        self.inner.restart()
        return self._move_leader(point, evaluation, layout)

    def _charged(self, evaluation: Evaluation, layout: Layout) -> Evaluation:
        if evaluation.ridge is None:
            return evaluation
        origin, free_of_charge = self.charged_from or (0, 0)
        charge = self.stiffness * (evaluation.ridge - free_of_charge)
        value = evaluation.value + float(charge @ (layout.leader(evaluation.point) - origin)) / 2
        gradient = torch.cat([layout.leader(evaluation.gradient) + charge, layout.inner(evaluation.gradient)])
        return replace(evaluation, value=value, gradient=gradient)

    def _allowed_error(self, evaluation: Evaluation, layout: Layout) -> Tensor:
        floor = self.tolerance / 2 * self.inner.scale
        if self.nested or layout.leaders == 0:
            return floor / 5
        assert self.start is not None
        reference, share = self.start, 0.2
        if self.anchor is not None:
            # The next move will be shorter than the last by about as much as the gradient has shrunk.
            reference, metric = self.anchor[0], evaluation.leader_metric
            x, gradient = layout.leader(evaluation.point), layout.leader(evaluation.gradient)
            free = (x > layout.low) & (x < layout.high)
            change = gradient - layout.leader(self.anchor[2])
            share = min(1.0, _dual_norm(gradient, metric, free) / (_dual_norm(change, metric, free) + 1e-300))
        moved = sizes(layout.inner(evaluation.point - reference), evaluation.follower_metric)
        return floor.maximum(_INNER_ACCURACY * share * moved)

    def _move_leader(self, point: Tensor, evaluation: Evaluation, layout: Layout) -> Tensor:
        accepted = self.anchor is None or self._judge(point, evaluation, layout)
        if accepted:
            self.anchor, self.anchor_error = (point, evaluation.value, evaluation.gradient), self.error
            self.inner.settled_scale = self.inner.scale
            self.values = [*self.values[-_STAGNATION:], evaluation.value]
            self.grams, self.lengths = evaluation.leader_metric.grams, evaluation.leader_metric.lengths
            size = evaluation.leader_metric.norms(layout.leader(point))
            size = size if self.least_size is None else size.maximum(self.least_size)
            self.size = size if self.size is None else size.maximum(0.9 * self.size)
        proposal, distance = self._propose(layout)
        self.quiet_moves = self.quiet_moves + 1 if distance < self.tolerance else 0
        if self.quiet_moves >= 2 or distance < self.tolerance / 3 or self._stagnant():
            if not accepted:
                assert self.anchor is not None
                self.returning = True
                return self.anchor[0]
            self.done = True
            return evaluation.point
        self.moves += 1
        return proposal

    def _stagnant(self) -> bool:
        """Many moves have together gained no more than rounding: what is left of the cost is flat."""
        return len(self.values) > _STAGNATION and self.values[0] - self.values[-1] < 3e-6 * abs(
            self.values[-1]
        )

    def _metric(self) -> Metric:
        return Metric(self.grams, self.lengths)

    def _abandon(self, layout: Layout) -> Tensor:
        """The follower's problem could not be solved at this trial, so try nearer the anchor."""
        assert self.anchor is not None
        self.radius = self.reach / 4
        self.inner.anderson.forget()
        self.inner.restart()
        self.abandoned += 1
        if self.gave_up:
            self.done = True
            return self.anchor[0]
        return self._propose(layout)[0]

    def _judge(self, point: Tensor, evaluation: Evaluation, layout: Layout) -> bool:
        """Accept the trial or not, and resize the trust region. Slopes decide; values only veto."""
        assert self.anchor is not None
        start, value, gradient = self.anchor
        self.last_move = point - start
        move = layout.leader(self.last_move)
        before, after = (float(layout.leader(g) @ move) for g in (gradient, evaluation.gradient))
        metric = self._metric()
        length = metric.norm(move)
        if length**2 == 0:
            return True
        rise = evaluation.value - value
        if not self.curvature.moves and abs(rise) < 1e-3 * abs(before) and abs(after) < 1e-3 * abs(before):
            # The start was singular: its slope says nothing of the curvature beyond.
            return True
        vetoed = rise > abs(before) / 2 + 1e-5 * (abs(value) + abs(evaluation.value))
        if after < 30 * abs(before) or not self.curvature.moves:
            change = layout.leader(evaluation.gradient - gradient)
            # Where the inner errors blur the change of gradient, trust only its part along the move.
            blur = max(self.error, self.anchor_error) * _dual_norm(layout.leader(gradient), metric)
            signal = _dual_norm(change, metric)
            trust = (signal / (math.hypot(signal, _BLUR * blur) + 1e-300)) ** 2
            along = metric.apply(move) * (after - before) / length**2
            self.curvature.observe(move, torch.lerp(along, change, trust))
        if after > -before or vetoed:
            self.radius = length * (
                min(max(before / (before - after), 0.1), 0.5) if after > 0 > before else 0.3
            )
            return False
        self.stiffness = self.stiffness or max(after - before, 0.0) / length**2
        self.radius = max(self.radius, (4 if after < before / 2 and not self.abandoned else 2) * length)
        return True

    def _propose(self, layout: Layout) -> tuple[Tensor, float]:
        """A step from the anchor, and the relative distance that seems to be left."""
        assert self.anchor is not None and self.size is not None
        point, _, gradient = self.anchor
        x, metric = layout.leader(point), self._metric()
        step, cautious = self.curvature.direction(
            x, layout.leader(gradient), metric, (layout.low, layout.high)
        )
        length = metric.norm(step)
        if length == 0:
            return point, 0.0
        if cautious is None or length > self.radius:
            step = step * (self.radius / length)
        left = metric.norms(step)
        if cautious is not None:
            left = left.maximum(metric.norms(cautious).clamp_max(self.radius))
        distance = float((left / (self.size + 0.1 * self.size.max() + 1e-30)).max())

        # Clipping to the box can turn a step uphill; a shorter one is clipped less.
        for _ in range(20):
            target = (x + step).clamp(layout.low, layout.high)
            if (target - x) @ layout.leader(gradient) < 0:
                break
            step = step / 2
        self.reach, inner = metric.norm(target - x), layout.inner(point)
        if self.last_move is not None:
            last = layout.leader(self.last_move)
            overlap = (target - x) @ metric.apply(last) / (metric.norm(last) ** 2 + 1e-300)
            inner = inner + overlap.clamp(-1, 4) * layout.inner(self.last_move)
        return torch.cat([target, inner]), distance

    def _retreat(self, point: Tensor, evaluation: Evaluation, layout: Layout) -> Tensor:
        self.retreats += 1
        if self.retreats <= _MOST_RETREATS:
            if self.inner.best is not None:
                return torch.cat([layout.leader(point), self.inner.retreat(layout.inner(point))])
            if self.anchor is not None:
                self.radius /= 4
                return torch.lerp(self.anchor[0], point, 0.25)
        raise NoWayBack


def _dual_norm(gradient: Tensor, metric: Metric, free: Tensor | None = None) -> float:
    return math.sqrt(max(float(gradient @ metric.solve(gradient, free)), 0.0))
