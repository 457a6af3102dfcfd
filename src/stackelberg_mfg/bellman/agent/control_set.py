"""The controls that an agent may choose: their bounds, their natural unit, and a scan over all of them."""

import math
from functools import cached_property, reduce

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.control_problem import ControlProblem, neutral_control
from stackelberg_mfg.equations.bounds import as_bounds

_LATTICE = {1: 61, 2: 15}
_ALONG_AN_AXIS = 12
_SCATTERED = 96
# How far the scan goes where there is no bound, in units.
_LEAST_REACH = 200.0


class ControlSet:
    """`unit` is the change of each component that, kept up until T, moves an agent noticeably."""

    def __init__(self, problem: ControlProblem) -> None:
        game, like = problem.game, problem.space.x
        bounds = as_bounds("control_bounds", game.control_bounds, game.control_dim, like)
        self.neutral = neutral_control(game)
        self.low, self.high = bounds or (self.neutral - math.inf, self.neutral + math.inf)
        self.actions = problem.space.actions
        self.unit = torch.ones_like(self.neutral) if self.actions is not None else self._unit(problem)
        self.reach = max(_LEAST_REACH, 20.0 * problem.dates)

    def clamp(self, alpha: Tensor) -> Tensor:
        return alpha.clamp(self.low, self.high)

    @cached_property
    def typical(self) -> Tensor:
        """The neutral control and a unit to each side of it, or all actions: (choices, 1, d)."""
        if self.actions is not None:
            return self.actions
        steps = torch.diag(self.unit)
        return self.clamp(self.neutral + torch.cat([0 * steps[:1], steps, -steps]))[:, None]

    @cached_property
    def scan(self) -> Tensor:
        """Controls (choices, 1, d), dense near the neutral one and ever sparser toward any open end."""
        ends = [
            ((end - self.neutral) / self.unit).clamp(-self.reach, self.reach).asinh()
            for end in (self.low, self.high)
        ]
        return self.clamp(self.neutral + self.unit * ends[0].lerp(ends[1], self._cube).sinh())[:, None]

    def lowest_nearby(self, q: Tensor) -> Tensor:
        """For values (dates, scan, nodes): the lowest among each control and those around it."""
        d = len(self.neutral)
        if d not in _LATTICE:
            return reduce(torch.minimum, (q[:, index] for index in self._neighbours.T))
        q = q.unflatten(1, (_LATTICE[d],) * d)
        for axis in range(1, d + 1):
            pairs = q.narrow(axis, 0, _LATTICE[d] - 1).minimum(q.narrow(axis, 1, _LATTICE[d] - 1))
            inner = pairs.narrow(axis, 0, _LATTICE[d] - 2).minimum(pairs.narrow(axis, 1, _LATTICE[d] - 2))
            q = torch.cat([pairs.narrow(axis, 0, 1), inner, pairs.narrow(axis, -1, 1)], axis)
        return q.flatten(1, d)

    @cached_property
    def _neighbours(self) -> Tensor:
        return torch.cdist(self._cube, self._cube).topk(2 * len(self.neutral) + 1, largest=False).indices

    @cached_property
    def _cube(self) -> Tensor:
        d = len(self.neutral)
        if d in _LATTICE:
            return torch.cartesian_prod(*[torch.linspace(0, 1, _LATTICE[d]).double()] * d).view(-1, d)
        along = torch.linspace(-0.5, 0.5, _ALONG_AN_AXIS).double()[:, None, None] * torch.eye(d)
        scattered = torch.quasirandom.SobolEngine(d, scramble=True, seed=0).draw(_SCATTERED)
        return torch.cat([0.5 + along.flatten(0, 1), scattered.double()])

    @torch.no_grad()
    def _unit(self, problem: ControlProblem) -> Tensor:
        sizes, units = 4.0 ** torch.arange(-20, 21).double(), []
        date = slice(problem.dates // 2, problem.dates // 2 + 1)
        directions = torch.diag(torch.where(self.neutral < self.high, 1.0, -1.0))
        for direction, room in zip(directions, (self.high - self.low) / 2, strict=True):
            trials = self.clamp(self.neutral + torch.cat([sizes[:1] * 0, sizes])[:, None] * direction)
            motion = problem.stage(trials[None, :, None], date)[1][0]
            moved = problem.space.by_node(((motion[1:] - motion[0]) / problem.space.stride).abs())
            effect = moved.nan_to_num(0, 0, 0).amax(1) * problem.dates
            enough = min(1.0, float(effect.max()) / 2)
            first = int((effect >= enough).long().argmax())
            unit = float(sizes[first] * enough / effect[first]) if enough else 1.0
            units.append(min(unit, float(room)) or 1.0)
        return torch.tensor(units, dtype=torch.float64)
