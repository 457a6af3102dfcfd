"""What one stage of the principal's search hands to the next. It is plain data, for the checkpoint."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from stackelberg_mfg.bellman.discretisation.base import Solved, Start
from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.bellman.principal.descent import Choice


@dataclass(frozen=True)
class Candidate:
    weights: Tensor
    start: Start
    cost: float
    curvature: float = 0.0


@dataclass(frozen=True)
class Progress:
    """`reference` is the cost at the policy's origin, and `slight` a small change of cost near it."""

    stage: str = "screen"
    pending: list[Candidate] = field(default_factory=list)
    optima: list[Candidate] = field(default_factory=list)
    reference: float = 0.0
    slight: float = 0.0
    unregulated: float = math.inf
    # How many policies were scored, their lowest and highest levels, and how many descents were made.
    scored: int = 0
    levels: Tensor | None = None
    descents: int = 0
    # Whether a descent has met kinks, and how often and from what cost the best policy's jumps were moved.
    rough: bool = False
    hops: int = 0
    hopped_from: float = math.inf
    level: int = 0
    knots: Mesh | None = None
    settled: bool = False
    grid_change: float = 0.0
    # With a payment: what the principal would give for one more unit of κ.
    price: float = 0.0

    def gain(self, cost: float) -> float:
        """What the principal gains by a choice of this cost: the scale of all her tolerances."""
        return max(self.reference - cost, self.slight) + 1e-12 * abs(cost) + 1e-300


def kept(choice: Choice) -> Candidate:
    return Candidate(choice.weights, choice.solved.start, choice.cost, choice.curvature)


@torch.no_grad()
def cost_spread(solved: Solved) -> float:
    """A scale for a fixed policy's cost: how it differs among agents, and from that of agents at rest."""
    problem, flow = solved.problem, solved.flow
    running, terminal = problem.facing(flow, solved.policy).principal(problem.own_controls(flow))
    spread = abs(solved.cost - float(problem.principal_cost(problem.resting, solved.policy)))
    for cost, mass in ((running, flow.occupation), (terminal, flow.mass[-1:])):
        spread += float((mass.abs() * (cost - (mass * cost).sum((1, 2), keepdim=True)).abs()).sum())
    return spread if math.isfinite(spread) else 0.0
