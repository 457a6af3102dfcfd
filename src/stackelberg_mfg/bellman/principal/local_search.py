"""From one policy to the bottom of its valley, on nodes that follow the agents."""

import copy
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.control_problem import Policy
from stackelberg_mfg.bellman.discretisation.base import Discretisation
from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.bellman.principal.descent import Choice, Descent
from stackelberg_mfg.bellman.principal.policies import Policies
from stackelberg_mfg.bellman.principal.policy_scale import PolicyScale
from stackelberg_mfg.bellman.principal.progress import Candidate, Progress, kept

SCREEN, ROUGH, FINE = 1e-3, 1e-5, 1e-7
# The shares of the principal's gain that a descent may leave, in the search and at the end.
SEARCH_LEAVES, _ANSWER_LEAVES = 2e-4, 1e-6
# What a gradient's error leaves is about its square, and so far less than the search may leave.
_ROUGH_GRADIENT = 2e-3
# In the policy's units.
_RETREATS = (-0.003, 0.003, -0.02, 0.02)

Descending = Generator[Choice, None, Choice]
GiveUp = Callable[[Choice], bool]


def _never(choice: Choice) -> bool:
    return False


class LocalSearch:
    """`initial_is_scanned` says that the best response under the `initial` policy is checked elsewhere."""

    def __init__(
        self,
        nodes: Discretisation,
        policies: Policies,
        reads_state: bool,
        rule: Policy | None,
        initial: Tensor | None,
        initial_is_scanned: bool = False,
    ) -> None:
        self.nodes, self.policies, self.reads_state, self.rule = nodes, policies, reads_state, rule
        self.initial = None if initial is None else policies.nearest(initial)
        self._scanned = self.initial if initial_is_scanned else None
        self.zero = policies.flat(torch.zeros_like(policies.low))

    @cached_property
    def scale(self) -> PolicyScale:
        nodes = copy.copy(self.nodes)
        nodes.forget()
        return PolicyScale.measure(nodes.problem(self.policies.policy(self.zero)), self.policies)

    def policy(self, weights: Tensor, knots: Mesh | None = None) -> Policy:
        return self.rule or replace(self.policies, knots=knots).policy(weights)

    def descent(self, progress: Progress, leaves: float, anywhere: bool) -> Descent:
        accuracy, policies = (
            FINE if leaves < SEARCH_LEAVES else ROUGH,
            replace(self.policies, knots=progress.knots),
        )
        return Descent(
            self.nodes,
            policies,
            self.scale.unit,
            accuracy,
            anywhere,
            lambda cost: leaves * progress.gain(cost),
        )

    def distance(self, one: Tensor, other: Tensor) -> float:
        return float(((one - other) / self.scale.unit).square().mean((0, 1)).sum().sqrt())

    def _roughly_down(self, start: Candidate, progress: Progress, give_up: GiveUp = _never) -> Descending:
        descent = self.descent(progress, SEARCH_LEAVES, self.nodes.scans_cheaply)
        descent = replace(descent, gradient_accuracy=_ROUGH_GRADIENT)
        solved = self.nodes.fit(self.policy(start.weights, progress.knots), start.start, ROUGH, False, 0)
        yield (choice := Choice(start.weights, solved, start.curvature))
        scanned = start.weights is self._scanned
        return (yield from self._to_the_bottom(descent, choice, progress, 0, scanned, give_up))

    def _finely_down(self, start: Candidate, progress: Progress) -> Descending:
        policy, level = self.policy(start.weights, progress.knots), progress.level
        # All controls are scanned under the first fine mesh, and later only if agents have two valleys.
        anywhere = level == 1 or start.start.flow.controls.shape[1] > 1
        if self.rule is not None and start.start.mesh is None:
            # Without a mesh to refine, the first stage's scan still holds.
            anywhere = self.nodes.scans_cheaply
        solved = self.nodes.fit(policy, start.start, FINE, anywhere, level)
        if not (solved.found or anywhere):
            solved = self.nodes.fit(policy, start.start, FINE, True, level)
        yield (choice := Choice(start.weights, solved, start.curvature))
        if self.rule is not None:
            return replace(choice, settled=True)
        if not solved.found:
            return self._back_from_fold(start, progress) or choice
        descent = self.descent(progress, _ANSWER_LEAVES, self.nodes.scans_cheaply)
        return (yield from self._to_the_bottom(descent, choice, progress, level, True, _never))

    def _back_from_fold(self, start: Candidate, progress: Progress) -> Choice | None:
        """Her cost may fall all the way to where the equilibrium vanishes. Finer nodes move that place."""
        for shift in _RETREATS:
            weights = (start.weights + shift * self.scale.unit).clamp(self.policies.low, self.policies.high)
            policy = self.policy(weights, progress.knots)
            solved = self.nodes.fit(policy, start.start, FINE, False, progress.level)
            # Beyond the fold lies another equilibrium, whose cost is far from this one's.
            if solved.found and solved.cost < start.cost + 0.05 * progress.gain(start.cost):
                solved = self.nodes.fit(policy, solved.start, FINE, True, progress.level)
                return Choice(weights, solved, start.curvature, settled=True, at_fold=True)
        return None

    def _to_the_bottom(
        self, descent: Descent, choice: Choice, progress: Progress, level: int, scanned: bool, give_up: GiveUp
    ) -> Descending:
        """A descent keeps its nodes, and its agents their valleys. It is repeated if either was wrong.

        `scanned` says that all controls have been tried under the first choice.
        """
        for _ in range(4):
            descent = replace(descent, anywhere=descent.anywhere or choice.solved.flow.controls.shape[1] > 1)
            bottom = yield from descent.run(choice, give_up)
            if bottom.weights is choice.weights or give_up(bottom) or not bottom.solved.found:
                return bottom
            if scanned and self.distance(bottom.weights, choice.weights) < 0.02:
                return bottom
            solved = self.nodes.fit(bottom.solved.policy, bottom.solved.start, descent.accuracy, True, level)
            choice, scanned = replace(bottom, solved=solved), True
            if not solved.found and level:
                return self._back_from_fold(kept(bottom), progress) or choice
            if not solved.found or abs(choice.cost - bottom.cost) <= 0.01 * progress.gain(bottom.cost):
                return choice
            descent = replace(
                descent, anywhere=descent.anywhere or solved.start.mesh == bottom.solved.start.mesh
            )
        return replace(choice, settled=False)
