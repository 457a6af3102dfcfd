"""An origin and a unit for the policy, measured from the game, so that the user's own do not matter."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from scipy.optimize import brentq
from torch import Tensor

from stackelberg_mfg.bellman.agent.control_problem import Policy
from stackelberg_mfg.bellman.agent.policy_iteration import gradients
from stackelberg_mfg.bellman.equilibrium.mean_field import Flow, MeanFieldProblem
from stackelberg_mfg.bellman.nodes.grid import Grid
from stackelberg_mfg.bellman.principal.policies import Policies

_RUNGS = (0.5, 1.2, 2.5, 5.0, 10.0, 20.0, 45.0, 100.0)
_LEVELS_WITHIN_BOUNDS = 7


@dataclass(frozen=True)
class PolicyScale:
    """`origin` is the level that she would choose if nobody reacted. A `unit` makes agents react."""

    origin: Tensor
    unit: Tensor

    @classmethod
    def measure(cls, problem: MeanFieldProblem, policies: Policies) -> "PolicyScale":
        trial = _Trial(problem, policies)
        origin = torch.zeros_like(policies.low).clamp(policies.low, policies.high)
        for axis in list(range(len(origin))) * min(len(origin), 2):
            lowest = (
                _lowest(objective, origin, axis, policies) for objective in (trial.own_cost, trial.pressure)
            )
            origin[axis] = next((level for level in lowest if level is not None), origin[axis])
        return cls(origin, torch.tensor([trial.unit(origin, axis) for axis in range(len(origin))]).double())

    def ladders(self, policies: Policies) -> list[list[Tensor]]:
        """Flat policies ever farther from the origin, to each side: all components, then each alone."""
        count = len(self.origin)
        directions: list[tuple[Tensor, tuple[float, ...]]] = [(torch.ones(count), _RUNGS)]
        directions += [(axis, _RUNGS[1::2]) for axis in torch.eye(count)[:4]] if count > 1 else []
        ladders = []
        for direction, rungs in directions:
            for sign, end in ((-1, policies.low), (1, policies.high)):
                room = ((end - self.origin).abs() / self.unit)[direction > 0].max()
                own = list(rungs)
                if room < rungs[-1]:
                    # Up to a bound the rungs are spread evenly, once doubling would take longer strides.
                    share = float(room / ((policies.high - policies.low) / self.unit)[direction > 0].max())
                    count_even = max(
                        1,
                        round(
                            max(share, 0.5 * (share == 0)) * _LEVELS_WITHIN_BOUNDS * len(rungs) / len(_RUNGS)
                        ),
                    )
                    stride = float(room) / count_even
                    own = [r for r in rungs if r < 0.6 * stride] + [
                        stride * (i + 1) for i in range(count_even)
                    ]
                levels = [self.origin + sign * rung * direction * self.unit for rung in own if rung > 0]
                ladders.append([policies.flat(level) for level in levels])
        return [ladder for ladder in ladders if ladder]


class _Trial:
    """The equations under flat policies, for a population that stays where it starts."""

    def __init__(self, problem: MeanFieldProblem, policies: Policies) -> None:
        self.problem, self.policies = problem, policies
        space = problem.space
        self.where = torch.full_like(space.initial, 1 / len(space.x))
        if space.smooth_law:
            assert isinstance(space, Grid)
            states = space.mesh.states
            cells = (states - (space.diffusion.laws(space.initial) @ states)[:, None]) / (
                states[-1] - states[0]
            )
            self.where = space.diffusion.mass_of((-60 * cells.square().sum(-1)).softmax(-1))

    def own_cost(self, level: Tensor) -> Tensor:
        return self.problem.principal_cost(*self._resting(level))

    def _resting(self, level: Tensor) -> tuple[Flow, Policy]:
        """A policy may reach agents through a market alone, so prices follow it."""
        problem, flow = self.problem, self.problem.resting
        policy, none = (self.policies.policy(self.policies.flat(at)) for at in (level, 0 * level.detach()))
        if (market := problem.market) is None:
            return flow, policy
        own, usual = (problem.excess_demand(flow, problem.facing(flow, one)) for one in (policy, none))
        return replace(flow, price=market.usual_price - (own - usual) / market.scale.slope), policy

    def pressure(self, level: Tensor) -> Tensor:
        return self._incentives(level)[0].square().sum()

    @torch.no_grad()
    def unit(self, origin: Tensor, axis: int) -> float:
        """The change that about doubles the agents' incentives, or moves them noticeably."""
        low, high = float(self.policies.low[axis]), float(self.policies.high[axis])
        up = high - float(origin[axis]) >= float(origin[axis]) - low
        costs, motions = self._incentives(origin)

        def effect(size: float) -> float:
            level = origin.clone()
            level[axis] += size if up else -size
            moved_costs, moved_motions = self._incentives(level)
            return float(
                (moved_costs - costs).norm() / (costs.norm() + 1e-300) + (moved_motions - motions).norm()
            )

        size = (high - low) / 2 if high - low < torch.inf else 1.0
        for _ in range(16):
            found = effect(size)
            if 0.7 < found < 1.4 or (found < 1 and size >= (high - low) / 2):
                return size or 1.0
            size = min(
                size
                * (min(max(1 / found, 1e-2), 1e2) if 0 < found < torch.inf else 1e2 if found == 0 else 0.1),
                (high - low) / 2,
            )
        return size if effect(size) > 0.1 else 1.0

    def _incentives(self, level: Tensor) -> tuple[Tensor, Tensor]:
        """How costs differ among states and controls, and how agents move, over the whole horizon."""
        problem, root = self.problem, self.where.sqrt()
        facing = problem.facing(*self._resting(level))
        sampled = sorted({problem.dates // 4, problem.dates // 2, problem.dates - 1})
        stages = [facing.stage(problem.controls.typical[None], slice(date, date + 1)) for date in sampled]
        running, motion = (torch.cat(parts) for parts in zip(*stages, strict=True))
        parts = []
        for cost in (running * problem.dates, facing.terminal()):
            cost = cost.nan_to_num(0, 0, 0)
            centred = cost - (cost @ self.where).mean(1)[:, None, None]
            parts.append((centred * root).flatten() / cost[..., 0].numel() ** 0.5)
        motion = (
            motion.nan_to_num(0, 0, 0)
            * problem.dates
            / problem.space.stride
            * problem.space.like_motion(root)
        )
        return torch.cat(parts), motion / running[..., 0].numel() ** 0.5


def _lowest(
    objective: Callable[[Tensor], Tensor], start: Tensor, axis: int, policies: Policies
) -> float | None:
    """The level of one component at which the objective has its minimum, if it has one."""

    @torch.enable_grad()
    def slope(value: float) -> float:
        level = start.clone()
        level[axis] = value
        cost = objective(level.requires_grad_())
        return float(gradients([cost], [level], [torch.ones_like(cost)], False)[0][axis])

    near, low, high = float(start[axis]), float(policies.low[axis]), float(policies.high[axis])
    first = slope(near)
    if first == 0:
        return near if slope(min(near + 1, high)) > 0 or slope(max(near - 1, low)) < 0 else None
    for power in range(12):
        far = min(max(near - (1 if first > 0 else -1) * 16.0**power, low), high)
        there = slope(far)
        if there * first <= 0 and (there != 0 or far in (low, high)):
            return float(brentq(slope, near, far, xtol=1e-300, rtol=1e-12, maxiter=40, disp=False))
        if far in (low, high) or not there * first > 0:
            # A cost that rises from a bound has its minimum there. One that falls all the way has none.
            return near if far == float(start[axis]) else None
        near = far
    return None


def moved_jumps(weights: Tensor, unit: Tensor) -> list[list[Tensor]]:
    """For each of a policy's steepest jumps, and for earlier and later: the policy with that jump moved."""
    rows, rise = torch.arange(len(weights)), (weights.diff(dim=0) / unit).abs().amax((1, 2))
    stride, families = max(1, len(weights) // 20), []
    for _ in range(2 if len(rise) > 2 else 0):
        at = int(rise.argmax())
        if not rise[at] > 1.5 * rise.mean():
            break
        # Those dates slide that lie within the jump's reach.
        first, last = at - 3 * stride, at + 4 * stride
        for side in (-1, 1):
            slid = (
                torch.where((rows > first) & (rows < last), rows + side * k * stride, rows) for k in (1, 2)
            )
            families.append([weights[source.clamp(0, len(rows) - 1)] for source in slid])
        rise = rise.masked_fill((rows[:-1] > first) & (rows[:-1] < last), 0)
    return families
