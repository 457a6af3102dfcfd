"""The agents' equilibrium under one policy, in which no agent has a better control anywhere."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from stackelberg_mfg.bellman import homotopy, newton_krylov
from stackelberg_mfg.bellman.best_response import best_response, valleys
from stackelberg_mfg.bellman.control_problem import Policy
from stackelberg_mfg.bellman.mean_field import Flow, MeanFieldProblem, NoEquilibrium
from stackelberg_mfg.bellman.policy_iteration import NotFinite, Response

# dates × states³, up to which factorising the whole system is quicker than Krylov steps, and is possible.
_FACTORISING_PAYS = 3e6
_FACTORISING_FITS = 3e9
_MOST_ROUNDS = 5
_MOST_CHOICES = 4


class Equilibrium(Protocol):
    @property
    def flow(self) -> Flow: ...

    def gradient(self, weights: Tensor, policy: Policy, accuracy: float) -> Tensor:
        """Of the principal's cost in the `weights` that `policy` is made from."""

    def amplification(self) -> complex:
        """The eigenvalue of the best-response map that has the largest real part."""


@dataclass(frozen=True)
class Deviation:
    """The best response to a flow, what it gains, and what the flow's own controls are worth."""

    response: Response
    gain: float
    worth: float


@torch.no_grad()
def deviation(problem: MeanFieldProblem, policy: Policy, flow: Flow) -> Deviation:
    facing, values = problem.facing(flow, policy), problem.values(flow, policy)
    response = best_response(facing, problem.controls, flow.controls)
    gain = float((values - response.values)[0, 0] @ problem.space.initial)
    # What the controls save against neutral ones. Where those are best, a little of what a unit would cost.
    cost, motion = facing.stage(problem.controls.typical[None])
    excess = (
        (cost + problem.space.transition(motion).expect(values[1:]) - values[:-1]).nan_to_num(0, 0, 0).abs()
    )
    neutral = excess[:, :1] if problem.space.actions is None else excess.mean(1, keepdim=True)
    worth = float((flow.mass[:-1].abs() * (neutral + 1e-2 * excess.mean(1, keepdim=True))).sum())
    # Agents who mix are indifferent, and then only the differences between states give a scale.
    where = flow.mass.abs().mean(0)[0] / flow.mass.abs().mean(0).sum()
    worth += 1e-3 * float(((values - (values @ where)[..., None]).abs() @ where).mean())
    return Deviation(response, max(gain, 0.0), worth + 1e-9 * float(values[0].abs() @ where) + 1e-300)


def local_equilibrium(
    problem: MeanFieldProblem, policy: Policy, start: Flow | None, accuracy: float
) -> Equilibrium:
    """Each control stays in the valley where it starts."""
    if not is_small(problem) and (problem.space.smooth_law or start is None or start.controls.shape[1] == 1):
        try:
            return newton_krylov.solve(problem, policy, start or _at_rest(problem, policy), accuracy)
        except NoEquilibrium:
            if problem.space.smooth_law or problem.dates * len(problem.space.x) ** 3 > _FACTORISING_FITS:
                raise
    flow = start or _at_rest(problem, policy)
    return homotopy.solve(problem, policy, flow, hot=start is None, keep_valleys=flow.controls.shape[1] > 1)


def equilibrium(
    problem: MeanFieldProblem, policy: Policy, start: Flow | None, accuracy: float
) -> Equilibrium:
    """Where a scan finds better controls, they join the choices, and the equilibrium is solved again."""
    best: tuple[float, Equilibrium] | None = None
    for _ in range(_MOST_ROUNDS):
        try:
            found: Equilibrium | None = local_equilibrium(problem, policy, start, accuracy)
            assert found is not None
            flow = found.flow
        except NoEquilibrium as failure:
            if failure.flow is None or problem.space.actions is not None:
                raise
            found, flow = None, failure.flow
        if found and problem.space.actions is not None:
            return found
        try:
            better = deviation(problem, policy, flow)
        except NotFinite:
            break
        start, share = _with_choices(problem, flow, better), better.gain / better.worth
        if found and best and best[0] <= 2 * share and best[0] < 1e-4:
            break
        if found and (best is None or share < best[0]):
            best = share, found
        if (
            found
            and share <= 1e-7
            and (not problem.space.smooth_law or start.controls.shape == flow.controls.shape)
        ):
            break
    if best is None:
        raise NoEquilibrium(flow)
    return best[1]


def is_small(problem: MeanFieldProblem) -> bool:
    """Whether the whole system is factorised from the first."""
    size = problem.dates * len(problem.space.x) ** 3
    return not problem.space.smooth_law and (size <= _FACTORISING_PAYS or problem.space.actions is not None)


@torch.no_grad()
def _at_rest(problem: MeanFieldProblem, policy: Policy) -> Flow:
    """The population of agents who play the neutral control."""
    flow = problem.simulate(problem.resting, policy)
    return flow if flow.mass.isfinite().all() and flow.mass.abs().max() < 10 else problem.resting


def _with_choices(problem: MeanFieldProblem, flow: Flow, better: Deviation) -> Flow:
    pair, excess = valleys(better.response, problem.controls)
    if not problem.space.smooth_law:
        order = flow.probabilities.argsort(1, descending=True)[:, : _MOST_CHOICES - 1]
        kept = flow.controls.gather(1, order[..., None].expand(-1, -1, -1, pair.shape[-1]))
        controls = torch.cat([kept, pair[:, :1]], 1)
        shares = torch.cat([flow.probabilities.gather(1, order), 0 * flow.probabilities[:, :1]], 1)
        return replace(flow, controls=controls, probabilities=shares / shares.sum(1, keepdim=True))
    # On a grid a second valley matters only where agents are, and where it is nearly as good.
    contested = (flow.mass[:-1].abs() * (excess < 0.2 * better.worth)).sum() > 1e-4
    controls = pair if contested else pair[:, :1]
    shares = torch.zeros_like(controls[..., 0])
    shares[:, 0] = 1
    return replace(flow, controls=controls, probabilities=shares)
