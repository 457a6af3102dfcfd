"""Find the leader's best stationary point of a deterministic Lagrangian, one reading at a time.

The follower and the multiplier are updated together at every reading. The leader takes a quasi-Newton step,
in a trust region, as soon as their error is small beside her gradient.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from stackelberg_mfg.numerics.equilibrium import InnerIteration, sizes
from stackelberg_mfg.numerics.lbfgs import LBFGS
from stackelberg_mfg.numerics.saddle import Layout, Reading

_INNER_ACCURACY = 0.15
_MOST_RETREATS = 12


class NoWayBack(ArithmeticError):
    """A reading was not finite, and there is no finite point to fall back on."""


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
    start: Tensor | None = None
    size: Tensor | None = None
    moves: int = 0
    quiet_moves: int = 0
    retreats: int = 0
    done: bool = False

    def restart(self) -> None:
        """The Lagrangian has shifted a little. What is known of its curvature still holds."""
        self.anchor, self.start, self.done, self.quiet_moves = None, None, False, 0
        if self.size is not None:
            self.radius = max(self.radius, 0.05 * float(self.size.norm()))
        self.inner.restart()

    def advance(self, reading: Reading, layout: Layout) -> Tensor:
        """The next point to read. Once `done`, that is the point just read."""
        point = reading.point
        if not reading.finite:
            return self._retreat(point, reading, layout)
        self.retreats = 0
        if self.start is None:
            self.start = point
        if len(point) > layout.leaders:
            in_turn = self.tolerance if self.nested else math.inf
            inner, error = self.inner.advance(
                layout.inner(point), layout.inner(reading.gradient), reading.follower_metric, in_turn
            )
            point = torch.cat([layout.leader(point), inner])
            if not (error <= self._allowed_error(reading, layout)).all() and not self.inner.exhausted:
                return point
        if layout.leaders == 0:
            self.done = True
            return reading.point
        self.inner.restart()
        return self._move_leader(point, reading, layout)

    def _allowed_error(self, reading: Reading, layout: Layout) -> Tensor:
        floor = self.tolerance / 2 * self.inner.scale
        if self.nested or layout.leaders == 0:
            return floor
        assert self.start is not None
        reference, share = self.start, 0.2
        if self.anchor is not None:
            # The next move will be shorter than the last by about as much as the gradient has shrunk.
            reference, metric = self.anchor[0], reading.leader_metric
            x, gradient = layout.leader(reading.point), layout.leader(reading.gradient)
            free = (x > layout.low) & (x < layout.high)
            change = gradient - layout.leader(self.anchor[2])
            squares = [float(v @ metric.solve(v, free)) for v in (gradient, change)]
            share = min(1.0, math.sqrt(max(squares[0], 0) / (squares[1] + 1e-300)))
        moved = sizes(layout.inner(reading.point - reference), reading.follower_metric)
        return floor.maximum(_INNER_ACCURACY * share * moved)

    def _move_leader(self, point: Tensor, reading: Reading, layout: Layout) -> Tensor:
        accepted = self.anchor is None or self._judge(point, reading, layout)
        if accepted:
            self.anchor = point, reading.value, reading.gradient
            size = reading.leader_metric.norms(layout.leader(point))
            size = size if self.least_size is None else size.maximum(self.least_size)
            self.size = size if self.size is None else size.maximum(0.9 * self.size)
        proposal, distance = self._propose(reading, layout)
        self.quiet_moves = self.quiet_moves + 1 if distance < self.tolerance else 0
        if self.quiet_moves >= 2 or distance < self.tolerance / 3:
            self.done = True
            return reading.point
        self.moves += 1
        return proposal

    def _judge(self, point: Tensor, reading: Reading, layout: Layout) -> bool:
        """Accept the trial or not, and resize the trust region. Slopes decide; values only veto."""
        assert self.anchor is not None
        start, value, gradient = self.anchor
        self.last_move = point - start
        move = layout.leader(self.last_move)
        before, after = (float(layout.leader(g) @ move) for g in (gradient, reading.gradient))
        length = reading.leader_metric.norm(move)
        rise = reading.value - value
        vetoed = rise > abs(before) / 2 + 1e-5 * (abs(value) + abs(reading.value)) or self.inner.exhausted
        if after < 30 * abs(before) or not self.curvature.moves:
            self.curvature.observe(move, layout.leader(reading.gradient - gradient))
        if after > -before or vetoed:
            self.radius = length * (
                min(max(before / (before - after), 0.1), 0.5) if after > 0 > before else 0.3
            )
            return False
        self.radius = max(self.radius, (4 if after < before / 2 else 2) * length)
        return True

    def _propose(self, reading: Reading, layout: Layout) -> tuple[Tensor, float]:
        """A step from the anchor, and the relative distance that seems to be left."""
        assert self.anchor is not None and self.size is not None
        point, _, gradient = self.anchor
        x, metric = layout.leader(point), reading.leader_metric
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
        inner = layout.inner(point)
        if self.last_move is not None:
            last = layout.leader(self.last_move)
            overlap = (target - x) @ metric.apply(last) / (metric.norm(last) ** 2 + 1e-300)
            inner = inner + overlap.clamp(-1, 4) * layout.inner(self.last_move)
        return torch.cat([target, inner]), distance

    def _retreat(self, point: Tensor, reading: Reading, layout: Layout) -> Tensor:
        self.retreats += 1
        if self.retreats <= _MOST_RETREATS:
            if self.inner.best is not None:
                return torch.cat([layout.leader(point), self.inner.retreat(layout.inner(point))])
            if self.anchor is not None:
                self.radius /= 4
                return torch.lerp(self.anchor[0], point, 0.25)
        raise NoWayBack
