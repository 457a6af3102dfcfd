"""Find the leader's best stationary point of a deterministic Lagrangian, one evaluation at a time.

The follower and the multiplier are updated together each time. The leader takes a quasi-Newton step,
in a trust region, as soon as their error is small beside her gradient.
"""

from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor

from stackelberg_mfg.numerics.evaluation import Evaluation, Layout
from stackelberg_mfg.numerics.fixed_point import InnerFixedPoint, sizes
from stackelberg_mfg.numerics.lbfgs import LBFGS, denoised
from stackelberg_mfg.numerics.ridge import Ridge
from stackelberg_mfg.numerics.stopping import StoppingRule
from stackelberg_mfg.numerics.trust_region import Iterate, Trial, TrustRegion

# The inner error that is tolerated, as a share of the next step's effect on the inner fixed point.
_FORCING = 0.15
# Beyond this relative error of the follower, the multiplier's equation says nothing of use.
_FOLLOWER_FIRST = 0.2
_MOST_BACKTRACKS = 12
_ITERATIONS_WITHOUT_ROOT = 20


class NonFiniteError(ArithmeticError):
    """An evaluation was not finite, and there is no finite point to fall back on."""


@dataclass
class Search:
    """`tolerance` is relative to the size of each function. With `nested`, the inner problems are solved to
    that tolerance, one after the other, before every move of the leader."""

    tolerance: float
    nested: bool = False
    # How many times the usual error the follower and the multiplier may keep while the leader moves.
    inner_slack: tuple[float, float] = (1.0, 1.0)
    region: TrustRegion = field(default_factory=TrustRegion)
    stopping: StoppingRule = field(default_factory=StoppingRule)
    inner: InnerFixedPoint = field(default_factory=InnerFixedPoint)
    curvature: LBFGS = field(default_factory=LBFGS)
    ridge: Ridge = field(default_factory=Ridge)
    # "returning": the last point was no good, so the best one is read once more, as the answer.
    status: Literal["running", "returning", "done"] = "running"
    # The first point read, and the last trial's move away from the center.
    start: Tensor | None = None
    last_move: Tensor | None = None
    moves: int = 0
    backtracks: int = 0

    @property
    def done(self) -> bool:
        return self.status == "done"

    @property
    def returning(self) -> bool:
        return self.status == "returning"

    @property
    def gave_up(self) -> bool:
        return self.region.exhausted

    def warm_start(self) -> None:
        """Search again after the Lagrangian has shifted a little. Its known curvature still holds."""
        self.status, self.start, self.region.center = "running", None, Iterate()
        if self.stopping.size is not None:
            self.region.radius = max(self.region.radius, 0.05 * float(self.stopping.size.norm()))
        self.stopping.restart()
        self.inner.restart()

    def inherit(self, other: "Search") -> None:
        """Start from what another search learned of the same leader, whose follower has since changed."""
        self.curvature, self.ridge, self.stopping.size = other.curvature, other.ridge, other.stopping.size
        self.warm_start()

    def advance(self, evaluation: Evaluation, layout: Layout) -> Tensor:
        """The next point to read. Once `done`, that is the answer."""
        point, inner_error = evaluation.point, 0.0
        if not evaluation.finite:
            return self._backtrack(point, layout)
        if self.returning:
            self.status = "done"
            return point
        self.backtracks = 0
        evaluation = self.ridge.apply(evaluation, layout)
        if self.start is None:
            self.start = point
        if len(point) > layout.leaders:
            settled = self.tolerance * (2 if evaluation.value_error else 0.1)
            follower_first = settled if self.nested else _FOLLOWER_FIRST
            inner, error = self.inner.advance(
                layout.inner(point),
                layout.inner(evaluation.gradient),
                evaluation.follower_metric,
                follower_first,
            )
            point = torch.cat([layout.leader(point), inner])
            inner_error = float((error / self.inner.scale).max())
            if not (error <= self._inner_tolerance(evaluation, layout).maximum(self.inner.noise_floor)).all():
                if self.region.center.exists and self.inner.stalled:
                    return self._abandon_trial(layout)
                if layout.leaders == 0 and evaluation.value_error and self._as_near_as_it_gets():
                    assert self.inner.best is not None
                    self.status = "returning"
                    return self.inner.best[0]
                if not self.inner.exhausted:
                    return point
        if layout.leaders == 0:
            self.status = "done"
            return evaluation.point
        self.inner.restart()
        metric = evaluation.leader_metric
        end = Iterate(point, evaluation.value, evaluation.gradient, metric.grams, metric.lengths, inner_error)
        return self._move_leader(end, evaluation, layout)

    def _as_near_as_it_gets(self) -> bool:
        """Inexact equations may have no root, as where fresh samples have agents whom the fixed one lacks."""
        return self.inner.stalled and self.inner.iterations >= _ITERATIONS_WITHOUT_ROOT

    def _inner_tolerance(self, evaluation: Evaluation, layout: Layout) -> Tensor:
        floor = self.tolerance / 2 * self.inner.scale
        if layout.leaders == 0 and evaluation.value_error:
            # No use in being more exact than the equations are. The multiplier only prices an error here.
            return floor * floor.new_tensor([1, 10])
        if self.nested or layout.leaders == 0:
            return floor if evaluation.value_error else floor / 5
        assert self.start is not None
        reference, share, center = self.start, 0.2, self.region.center
        if center.exists:
            # The next move will be shorter than the last by about as much as the gradient has shrunk.
            reference, metric = center.point, evaluation.leader_metric
            x, gradient = layout.leader(evaluation.point), layout.leader(evaluation.gradient)
            free = (x > layout.low) & (x < layout.high)
            change = gradient - layout.leader(center.gradient)
            share = min(1.0, metric.dual_norm(gradient, free) / (metric.dual_norm(change, free) + 1e-300))
        moved = sizes(layout.inner(evaluation.point - reference), evaluation.follower_metric)
        return (floor * floor.new_tensor(self.inner_slack)).maximum(_FORCING * share * moved)

    def _move_leader(self, end: Iterate, read: Evaluation, layout: Layout) -> Tensor:
        accepted = not self.region.center.exists or self._judge(end, read.value_error, layout)
        if accepted:
            self.region.center, self.inner.least_scale = end, self.inner.scale
            self.stopping.observe(end.value, end.metric.norms(layout.leader(end.point)))
        proposal, remaining = self._propose(layout)
        if self.stopping.met(remaining, self.tolerance):
            self.status = "done" if accepted else "returning"
            return read.point if accepted else self.region.center.point
        self.moves += 1
        return proposal

    def _judge(self, end: Iterate, value_error: float, layout: Layout) -> bool:
        """Learn the curvature along the step from the center to `end`, and say whether it is accepted."""
        center = self.region.center
        self.last_move = end.point - center.point
        move, metric = layout.leader(self.last_move), center.metric
        before, after = (float(layout.leader(iterate.gradient) @ move) for iterate in (center, end))
        trial = Trial(metric.norm(move), (center.value, end.value), (before, after), value_error)
        first_step = not self.curvature.moves
        # A singular start's slope says nothing of the curvature beyond.
        singular = first_step and abs(trial.rise) < 1e-3 * abs(before) and abs(after) < 1e-3 * abs(before)
        if singular or trial.length**2 == 0:
            return True
        if first_step or after < 30 * abs(before):
            change = layout.leader(end.gradient - center.gradient)
            along = metric.apply(move) * (after - before) / trial.length**2
            noise = max(end.inner_error, center.inner_error) * metric.dual_norm(
                layout.leader(center.gradient)
            )
            self.curvature.observe(move, denoised(change, along, noise, metric))
        if accepted := self.region.judge(trial):
            self.ridge.calibrate(trial.curvature)
        return accepted

    def _propose(self, layout: Layout) -> tuple[Tensor, Tensor]:
        """The next trial, and how far each of the leader's functions seems to have left to go."""
        center = self.region.center
        step = self.region.propose(self.curvature, layout)
        if step is None:
            return center.point, torch.zeros(len(center.lengths))
        (target, remaining), inner = step, layout.inner(center.point)
        if self.last_move is not None:
            # A secant predictor: the inner fixed point moves as it did along the last step.
            move, last, metric = (
                target - layout.leader(center.point),
                layout.leader(self.last_move),
                center.metric,
            )
            overlap = move @ metric.apply(last) / (metric.norm(last) ** 2 + 1e-300)
            inner = inner + overlap.clamp(-1, 4) * layout.inner(self.last_move)
        return torch.cat([target, inner]), remaining

    def _abandon_trial(self, layout: Layout) -> Tensor:
        """The inner fixed point was not found at this trial, so try nearer the center."""
        self.region.fail()
        self.inner.anderson.forget()
        self.inner.restart()
        if self.gave_up:
            self.status = "done"
            return self.region.center.point
        return self._propose(layout)[0]

    def _backtrack(self, point: Tensor, layout: Layout) -> Tensor:
        """From a point that is not finite, most of the way back to one that was."""
        self.backtracks += 1
        if self.backtracks <= _MOST_BACKTRACKS:
            if self.inner.best is not None:
                return torch.cat([layout.leader(point), self.inner.backtrack(layout.inner(point))])
            if self.region.center.exists:
                self.region.radius /= 4
                return torch.lerp(self.region.center.point, point, 0.25)
        raise NonFiniteError
