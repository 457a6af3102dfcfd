"""Other valleys of the principal's cost, where no grid can hold the game.

Distant choices are scored on a coarse sketch, and she descends from the best. A valley that may be lower than
the answer's is then compared with it on the game's own dates, on common noise.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.certificate.sketch import SAME, Reading, Sketch
from stackelberg_mfg.engine.findings import LocalOptimum, Valleys
from stackelberg_mfg.engine.noise import seed_of
from stackelberg_mfg.engine.score import Array, Estimate
from stackelberg_mfg.engine.starting import start_at
from stackelberg_mfg.networks.replayed import nearest_rows
from stackelberg_mfg.numerics.search import NonFiniteError, Search
from stackelberg_mfg.numerics.stopping import StoppingRule
from stackelberg_mfg.numerics.trust_region import TrustRegion

# Without a bound, how far policies go, in their units; and how far incentives push agents, in their spreads.
_POLICY_RUNGS = (1.0, 2.5, 6.0, 15.0, 40.0, 100.0)
_INCENTIVE_RUNGS = (1 / 27, 1 / 9, 2 / 9, 4 / 9, 1.0)
_INCENTIVE_REACH = 27.0
_MOST_DESCENTS = 3
_MOST_EVALUATIONS = 40
# The least gain by which she is judged, as a share of her cost's spread.
_SLIGHT = 0.05


class ValleySearch:
    def __init__(self, sketch: Sketch, home: Reading) -> None:
        self.sketch, self.home, self.subject = sketch, home, sketch.subject
        self.scale, self.sought = self.subject.spreads.policy, "policy" in sketch.lagrangian.leaders
        self.tried = 0

    def valleys(self) -> Valleys:
        subject, home, own = self.subject, self.home, self.subject.score.principal_cost.value
        ladders = [*self._policy_ladders(), *self._incentive_ladders()]
        scored = [reading for ladder in ladders for reading in ladder]
        dips = [
            reading
            for ladder in ladders
            for before, reading, after in zip([home, *ladder], ladder, [*ladder[1:], None], strict=False)
            if reading.cost < before.cost and (after is None or reading.cost <= after.cost)
        ]
        best = sorted((one for one in scored if not self._alike(one, home)), key=lambda one: one.cost)[:1]
        starts = sorted({id(one): one for one in best + dips}.values(), key=lambda one: one.cost)
        starts, ends = starts[:_MOST_DESCENTS], list[tuple[Reading, bool]]()
        for start in starts:
            end, settled = self._descend(self.sketch, start, [home, *(one for one, _ in ends)])
            if not any(self._alike(end, one) for one in [home, *(one for one, _ in ends)]):
                ends += [] if self._alike(end, self._bottom) else [(end, settled)]

        gain = max(self._reference() - home.cost, _SLIGHT * subject.spreads.principal, 0.0)
        optima, missed = [LocalOptimum(own, self._answers_policy())], 0.0
        for end, settled in ends:
            if end.cost < self._bottom.cost + 0.05 * gain and (found := self._compared(end)):
                saving, policy = found
                missed = max(missed, saving.value - 3 * saving.stderr)
                if settled or saving.value > 3 * saving.stderr:
                    optima.append(LocalOptimum(own - saving.value, policy))
            elif settled and end.cost > self._bottom.cost:
                optima.append(
                    LocalOptimum(own + end.cost - self._bottom.cost, self._on_own_dates(end.policy))
                )
        optima.sort(key=lambda optimum: optimum.principal_cost)
        gain += own - optima[0].principal_cost
        return Valleys(tuple(optima), missed, gain, self._width(len(scored), len(starts)))

    def _width(self, scored: int, descents: int) -> str:
        strategy = self.sketch.strategy
        kinds = [
            f"flat and sloping policies, out to the bounds or to {_POLICY_RUNGS[-1]:g} "
            "times the change that moves agents"
        ]
        kinds = (
            kinds * self.sought
            + [f"incentives that push agents up to {_INCENTIVE_REACH:g} spreads"] * strategy.explicit
        )
        return (
            f"Scored {scored} of {self.tried} distant choices on {self.sketch.engine.dates} dates, and "
            f"descended from {descents}: {'; '.join(kinds)}."
            + " No distant payments were tried."
            * (strategy.payment is not None)
        )

    # Distant choices, in ladders that lead ever farther from the answer.

    def _policy_ladders(self) -> Iterator[list[Reading]]:
        if not self.sought:
            return
        level, components = self.home.policy[:-1].mean(0), len(self.scale.unit)
        flat, ramp = (
            torch.ones(len(self.home.policy), 1),
            torch.linspace(-1, 1, len(self.home.policy))[:, None],
        )
        together = torch.ones(components)
        shapes = [(flat, together, 1), (ramp, together, 3)]
        shapes += [(flat, axis, 2) for axis in torch.eye(components)[:3]] if components > 1 else []
        for shape, direction, stride in shapes:
            for sign in (-1, 1):
                steps = self._steps(level, sign, stride, shape is ramp)
                yield self._climb([level + sign * shape * direction * step for step in steps])

    def _steps(self, level: Tensor, sign: int, stride: int, both_ways: bool) -> list[Tensor]:
        """Growing geometrically, but evenly spread where a bound is near."""
        low, high = self._bounds
        room = (
            torch.maximum(high - level, level - low)
            if both_ways
            else (high - level if sign > 0 else level - low)
        )
        count = 3 if stride == 1 else 1
        if (room / self.scale.unit).max() < _POLICY_RUNGS[2]:
            return (
                [room * (rung + 1) / count for rung in range(count)]
                if (room > self.scale.unit / 20).any()
                else []
            )
        rungs = _POLICY_RUNGS[stride // 2 :: stride]
        within = [rung * self.scale.unit for rung in rungs if (rung * self.scale.unit < 0.8 * room).any()]
        return within + [room] * bool(room.isfinite().all())

    def _climb(self, policies: list[Tensor]) -> list[Reading]:
        """Score each policy from the equilibrium under the one before, for as long as there is one."""
        ladder: list[Reading] = []
        self.tried += len(policies)
        for policy in policies:
            if (reading := self._score(policy, ladder[-1] if ladder else self.home)) is None:
                break
            ladder.append(reading)
        return ladder

    def _score(self, policy: Tensor, near: Reading) -> Reading | None:
        sketch = self.sketch
        sketch.move_to(near.point)
        assert sketch.strategy.policy is not None
        start_at(sketch.strategy.policy, policy.clamp(*self._bounds) - self.home.policy, None)
        point = sketch.lagrangian.point()
        point[: sketch.layout.leaders].clamp_(sketch.layout.low, sketch.layout.high)
        return sketch.equilibrium(point, 0.02, most=10)

    def _incentive_ladders(self) -> Iterator[list[Reading]]:
        sketch, home = self.sketch, self.home
        if not sketch.strategy.explicit:
            return
        first = sketch.strategy.policy.weight.numel() if sketch.strategy.policy else 0
        for push in sketch.pushes():
            for sign in (-1, 1):
                far = sketch.pushed(home, slice(first, first + len(push)), sign * push, _INCENTIVE_REACH)
                self.tried += len(_INCENTIVE_RUNGS)
                points = [] if far is None else [home.point.lerp(far, rung) for rung in _INCENTIVE_RUNGS]
                yield [reading for point in points if (reading := sketch.read(point))]

    def _reference(self) -> float:
        """Her cost under the policy's origin and, with an explicit payment, no incentives."""
        sketch, home = self.sketch, self.home
        response, base = sketch.strategy.response, sketch.strategy.response.base
        if sketch.strategy.explicit:
            response.base = None
        reading = (
            self._score(self.scale.origin.expand_as(home.policy), home)
            if self.sought
            else sketch.read(home.point)
        )
        response.base = base
        return home.cost if reading is None else reading.cost

    # Descents.

    @cached_property
    def _bottom(self) -> Reading:
        """Of the answer's own valley on the sketch, whose dates move it a little."""
        return self._descend(self.sketch, self.home, [])[0]

    def _descend(self, sketch: Sketch, start: Reading, known: list[Reading]) -> tuple[Reading, bool]:
        """The last point accepted, and whether it is a minimum. It stops early in a `known` valley."""
        lagrangian, metric = sketch.lagrangian, start.evaluation.leader_metric
        policy = float((self.scale.unit / lagrangian.policy_units.cpu()).norm())
        sizes = torch.tensor(
            [policy if name == "policy" else start.size for name in lagrangian.leaders]
        ).double()
        radius = max(metric.norm(sketch.layout.leader(start.point)) / 4, float(sizes.min()) / 4)
        search = Search(0.02, region=TrustRegion(radius), stopping=StoppingRule(sizes))
        search.inner.least_scale[0] += start.size
        point, last, reading = start.point, start, start
        for _ in range(_MOST_EVALUATIONS):
            read, center = sketch.read(point, slopes=True), search.region.center
            evaluation = read.evaluation if read else replace(reading.evaluation, point=point, value=math.nan)
            try:
                point = search.advance(evaluation, sketch.layout)
            except NonFiniteError:
                break
            reading = read or reading
            last = reading if search.region.center is not center else last
            if home := next((one for one in known if self._leads_to(last, start, one)), None):
                return home, True
            if search.done:
                break
        return sketch.equilibrium(last.point, 3e-3) or start, search.done and not search.gave_up

    def _leads_to(self, here: Reading, start: Reading, valley: Reading) -> bool:
        return self._apart(here, valley) < max(1.0, min(self._apart(start, valley) / 3, 2.0))

    def _alike(self, one: Reading, other: Reading) -> bool:
        return self._apart(one, other) < 1

    def _apart(self, one: Reading, other: Reading) -> float:
        """In the population or in the policy. Below one, they count as the same."""
        gaps = [self.sketch.distance(one.states, other)]
        if self.sought:
            gaps += ((one.policy - other.policy)[:-1] / self.scale.unit).square().mean(0).sqrt().tolist()
        return max(gaps) / SAME

    def _compared(self, end: Reading) -> tuple[Estimate, Array] | None:
        """What this valley saves against the answer on the game's own dates, and its policy."""
        subject, fine, answer = (
            self.subject,
            self.sketch.refined(end.point),
            Sketch.refined_answer(self.subject),
        )
        if (start := fine.equilibrium(fine.start, 3e-3)) is None:
            return None
        bottom, savings = self._descend(fine, start, [])[0], []
        for sample in range(4 if subject.engine.budget.fresh_samples else 1):
            fine.noise = answer.noise = subject.engine.draw(
                fine.size, seed_of(subject.seed, "stationarity", 101 + sample)
            )
            here, there = answer.equilibrium(answer.start, 1e-3), fine.equilibrium(bottom.point, 1e-3)
            if here is None or there is None:
                return None
            savings.append(here.cost - there.cost)
        return Estimate.of(torch.tensor(savings, dtype=torch.float64)), bottom.policy[:-1].numpy()

    @cached_property
    def _bounds(self) -> tuple[Tensor, Tensor]:
        low, high = self.sketch.engine.policy_bounds or (
            self.scale.origin - math.inf,
            self.scale.origin + math.inf,
        )
        return low.double().cpu(), high.double().cpu()

    def _answers_policy(self) -> Array:
        columns = [column for name, column in self.subject.score.curves.items() if name.startswith("policy_")]
        return np.array(columns).reshape(-1, self.subject.engine.dates).T

    def _on_own_dates(self, policy: Tensor) -> Array:
        dates = self.sketch.engine.dates
        return policy[nearest_rows(dates, dates, self.subject.engine.dates)].numpy()
