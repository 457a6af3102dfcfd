"""The principal's search: score distant policies, descend from the best, and refine the grid.

It goes by stages. What a stage needs of the earlier ones is a `Progress`, which holds plain values alone. So
a run that is resumed repeats one stage at most, and ends with the same numbers.
"""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.control_problem import Policy
from stackelberg_mfg.bellman.discretisation.base import Solved
from stackelberg_mfg.bellman.equilibrium.solve import deviation
from stackelberg_mfg.bellman.principal.descent import Choice
from stackelberg_mfg.bellman.principal.local_search import FINE, ROUGH, SCREEN, SEARCH_LEAVES, LocalSearch
from stackelberg_mfg.bellman.principal.policy_scale import moved_jumps
from stackelberg_mfg.bellman.principal.progress import Candidate, Progress, cost_spread, kept

# The grid is refined while that changes the cost by more than this share of her gain.
_GRID_CHANGE = 2e-3
_MOST_DESCENTS = 5
_SMOOTH_DESCENT = 14
_MOST_HOPS = 4

Stage = Generator[Choice, None, Progress]


class PolicySearch(LocalSearch):
    """With a `rule` there is nothing to search, and only the grid is refined."""

    def advance(self, progress: Progress) -> Stage:
        """One stage. It yields after each equilibrium, and returns the progress made."""
        self.nodes.forget()
        return self._stage(progress)

    def explore(self) -> Stage:
        """All stages before the refinement, at one go."""
        progress = Progress()
        while progress.stage not in ("refine", "done"):
            progress = yield from self._stage(progress)
        return progress

    def _stage(self, progress: Progress) -> Stage:
        if self.rule is not None and progress.stage == "screen":
            return self._fixed(progress)
        stages: dict[str, Any] = {
            "screen": self._screen,
            "descend": self._descend,
            "hop": self._hop,
            "refine": self._refine,
        }
        return stages[progress.stage](progress)

    def chosen(self, best: Candidate | None, progress: Progress) -> Policy:
        return self.policy(self.zero if best is None else best.weights, progress.knots)

    def _fixed(self, progress: Progress) -> Stage:
        assert self.rule is not None
        choice = Choice(self.zero, self.nodes.fit(self.rule, None, ROUGH, True, 0))
        yield choice
        return replace(
            progress,
            stage="refine",
            optima=[kept(choice)],
            level=1,
            reference=choice.cost,
            slight=0.1 * cost_spread(choice.solved),
        )

    def _score(self, weights: Tensor, near: Choice | None) -> Choice:
        start = near.solved.start if near and near.solved.found else None
        return Choice(
            weights,
            self.nodes.roughly(self.policy(weights), start, SCREEN)
            if near
            else self.nodes.fit(self.policy(weights), None, ROUGH, True, 0),
        )

    def _screen(self, progress: Progress) -> Stage:
        origin = self._score(self.policies.flat(self.scale.origin), None)
        yield origin
        scored, dips, nearest = [origin], [], []
        for ladder in self.scale.ladders(self.policies):
            rungs = [origin]
            for weights in ladder:
                rungs.append(self._score(weights, rungs[-1]))
                yield min([*scored, *rungs], key=_cost)
                if rungs[-1].cost == math.inf and rungs[-2].cost == math.inf:
                    break
            costs = [*map(_cost, rungs), math.inf]
            dips += [rung for i, rung in enumerate(rungs[1:], 1) if costs[i - 1] > costs[i] <= costs[i + 1]]
            scored += rungs[1:]
            nearest.append(abs(rungs[1].cost - origin.cost))
        best, unregulated = min(scored, key=_cost), math.inf
        for weights in self._ramps(best.weights, origin.weights):
            scored.append(self._score(weights, best))
            yield min(scored, key=_cost)
        if self.distance(self.zero, origin.weights) < 100:
            unregulated = (origin if self.zero.equal(origin.weights) else self._score(self.zero, origin)).cost
        given = [] if self.initial is None else [self._score(self.initial, origin)]

        ranked = sorted(scored, key=_cost)
        starts = {
            id(c): c
            for c in [*given, ranked[0], *sorted(dips, key=_cost), origin, *ranked[1:3]]
            if c.cost < math.inf
        }
        solved = [choice for choice in scored if choice.cost < math.inf] or [origin]
        levels = torch.stack(torch.cat([choice.weights for choice in solved])[:, 0].aminmax(dim=0))
        return replace(
            progress,
            stage="descend" if starts else "done",
            pending=[kept(choice) for choice in list(starts.values())[:_MOST_DESCENTS]],
            optima=[] if starts else [kept(origin)],
            reference=origin.cost if origin.cost < math.inf else solved[len(solved) // 2].cost,
            slight=0.01 * max([change for change in nearest if change < math.inf], default=0.0),
            unregulated=unregulated,
            scored=len(solved),
            levels=levels,
        )

    def _ramps(self, best: Tensor, origin: Tensor) -> list[Tensor]:
        """Policies that rise or fall over time, around the best flat one and around the origin."""
        if self.policies.rows == 1:
            return []
        rise = torch.linspace(-1, 1, self.policies.rows).double()[:, None, None]
        height = (best - origin).abs().maximum(self.scale.unit)
        return [
            (best + side * height * rise).clamp(self.policies.low, self.policies.high)
            for side in (-1, 1, -3, 3)
        ]

    def _descend(self, progress: Progress) -> Stage:
        start, known = progress.pending[0], progress.optima

        def joins_known(choice: Choice) -> bool:
            return any(
                choice.cost >= optimum.cost - SEARCH_LEAVES * progress.gain(optimum.cost)
                and self.distance(choice.weights, optimum.weights)
                <= 0.2 * self.distance(start.weights, optimum.weights)
                for optimum in known
            )

        choice = yield from self._roughly_down(start, progress, joins_known)
        if choice.cost < math.inf and not joins_known(choice):
            known = [
                o for o in known if self.distance(o.weights, choice.weights) > 0.1 or o.cost < choice.cost
            ]
            is_new = all(self.distance(o.weights, choice.weights) > 0.1 for o in known)
            known = sorted([*known, *[kept(choice)] * is_new], key=_cost)
        pending = progress.pending[1:]
        rough = progress.rough or choice.steps > _SMOOTH_DESCENT
        improved = progress.hops == 0 or known[0].cost < progress.hopped_from - 1e-3 * progress.gain(
            known[0].cost
        )
        hops = rough and bool(known) and improved and progress.hops < _MOST_HOPS
        stage = "descend" if pending else "hop" if hops else "refine"
        return replace(
            progress,
            stage=stage,
            rough=rough,
            pending=pending,
            optima=known or [start],
            descents=progress.descents + 1,
            level=1,
        )

    def _hop(self, progress: Progress) -> Stage:
        """Where controls saturate, the best policy jumps, and each date for a jump has its own valley."""
        best = progress.optima[0]
        home, pending = (
            Choice(best.weights, self.nodes.solve(self.policy(best.weights), best.start, ROUGH, False)),
            [],
        )
        for moves in moved_jumps(best.weights, self.scale.unit):
            scored = []
            for weights in moves:
                scored.append(self._score(weights, home))
                yield home
            pending.append(kept(min(scored, key=_cost)))
        pending = [
            one
            for one in sorted(pending, key=_cost)[:2]
            if one.cost < best.cost + 0.05 * progress.gain(best.cost)
        ]
        stage = "descend" if pending else "refine"
        return replace(progress, stage=stage, pending=pending, hops=progress.hops + 1, hopped_from=best.cost)

    def _refine(self, progress: Progress) -> Stage:
        best, *others = progress.optima
        if self.reads_state and best.weights.shape[1] == 1:
            policies, weights = self.policies.with_states(best.weights, best.start.flow, best.start.mesh)
            progress, best = (
                replace(progress, knots=policies.knots),
                replace(best, weights=weights, curvature=0.0),
            )
            best = kept((yield from self._roughly_down(best, progress)))
        choice = yield from self._finely_down(best, progress)
        finer = self.nodes.finer(choice.solved, FINE) if choice.solved.found else None
        change = 0.0 if finer is None else finer.cost - choice.cost if finer.found else math.nan
        coarse = not abs(change) <= _GRID_CHANGE * progress.gain(choice.cost) or _splits_coarsely(
            choice.solved
        )
        again = coarse and not choice.at_fold and self.nodes.can_refine(choice.solved, progress.level + 1)
        yield choice
        return replace(
            progress,
            stage="refine" if again else "done",
            optima=[kept(choice), *others],
            level=progress.level + again,
            settled=choice.settled,
            grid_change=change,
        )


def _cost(choice: Choice | Candidate) -> float:
    return choice.cost


def _splits_coarsely(solved: Solved) -> bool:
    """Agents at a watershed mix over the width of a cell, and lose in proportion to it."""
    if solved.start.mesh is None or solved.flow.controls.shape[1] == 1:
        return False
    better = deviation(solved.problem, solved.policy, solved.flow)
    return better.gain > 2e-4 * better.worth
