"""The agents' equilibrium under one policy, in which no agent has a better control anywhere."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.best_response import best_response, valleys
from stackelberg_mfg.bellman.agent.control_problem import Policy
from stackelberg_mfg.bellman.agent.policy_iteration import Response
from stackelberg_mfg.bellman.equilibrium import homotopy, newton_krylov
from stackelberg_mfg.bellman.equilibrium.krylov import Gmres
from stackelberg_mfg.bellman.equilibrium.mean_field import Flow, MeanFieldProblem, NoEquilibrium

# dates × states³, up to which factorising the whole system is quicker than Krylov steps, and is possible.
_FACTORISING_PAYS = 3e6
_FACTORISING_FITS = 3e9
_MOST_ROUNDS = 10


class Equilibrium(Protocol):
    @property
    def flow(self) -> Flow: ...

    def gradient(
        self, weights: Tensor, policy: Policy, accuracy: float, solver: Gmres | None = None
    ) -> Tensor:
        """Of the principal's cost in the `weights` that `policy` is made from.

        A `solver` that has served a nearby policy on the same nodes starts from that adjoint.
        """

    def lagrangian(self) -> Callable[[MeanFieldProblem, Policy], float]:
        """Her cost plus the adjoint times the equilibrium's residual, for another game on the same nodes.

        To first order, that is her cost in the other game's equilibrium.
        """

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
    worth += 1e-3 * problem.crowd_effect * problem.dates
    return Deviation(response, max(gain, 0.0), worth + 1e-9 * float(values[0].abs() @ where) + 1e-300)


def local_equilibrium(
    problem: MeanFieldProblem,
    policy: Policy,
    start: Flow | None,
    accuracy: float,
    known: Equilibrium | None = None,
) -> Equilibrium:
    """Each control stays in the valley where it starts. A search that nears a `known` equilibrium ends."""
    if problem.has_shared:
        return newton_krylov.solve(problem, policy, start or _at_rest(problem, policy), accuracy)
    if not is_small(problem) and (problem.space.smooth_law or start is None or start.controls.shape[1] == 1):
        try:
            return newton_krylov.solve(problem, policy, start or _at_rest(problem, policy), accuracy)
        except NoEquilibrium:
            if problem.space.smooth_law or problem.dates * len(problem.space.x) ** 3 > _FACTORISING_FITS:
                raise
    flow = start or _at_rest(problem, policy)
    on_path = known if isinstance(known, homotopy.PathEquilibrium) else None
    return homotopy.solve(problem, policy, flow, accuracy, start is None, on_path)


def equilibrium(
    problem: MeanFieldProblem, policy: Policy, start: Flow | None, accuracy: float
) -> Equilibrium:
    """Where a scan finds better controls, they join the choices, and the equilibrium is solved again."""
    if problem.space.actions is not None:
        return local_equilibrium(problem, policy, start, accuracy)
    if start is None and is_small(problem):
        at_rest = _at_rest(problem, policy)
        better = deviation(problem, policy, at_rest)
        answered = replace(at_rest, controls=valleys(better.response, problem.controls)[0][:, :1])
        if _has_humps(problem, policy, at_rest, better):
            start = _with_choices(problem, problem.simulate(answered, policy), better)
    best: Equilibrium | None = None
    least, idle = math.inf, 0
    for _ in range(_MOST_ROUNDS):
        try:
            found: Equilibrium | None = (local := local_equilibrium(problem, policy, start, accuracy))
            flow = local.flow
        except NoEquilibrium as failure:
            if failure.flow is None:
                break
            found, flow = None, failure.flow
        better = deviation(problem, policy, flow)
        start, share = _with_choices(problem, flow, better), better.gain / better.worth
        # A grid's agents need their second valley for the flow to be smooth, even if they gain nothing by it.
        complete = not problem.space.smooth_law or start.controls.shape == flow.controls.shape
        idle = 0 if found and share < least / 2 else idle + 1
        if found and (share < least or (complete and share < 1e-4)):
            best, least = found, share
        enough = 1e-5 if problem.space.smooth_law else max(accuracy / 10, 1e-7)
        if (found and complete and share <= enough) or idle > (2 if least > 1e-4 else 0):
            break
    if best is None:
        raise NoEquilibrium(start)
    return best


@torch.no_grad()
def _has_humps(problem: MeanFieldProblem, policy: Policy, flow: Flow, better: Deviation) -> bool:
    """Whether a ridge parts two valleys of some Hamiltonian, as opposed to its being flat."""
    pair = valleys(better.response, problem.controls)[0]
    between = torch.cat([pair[:, :1].lerp(pair[:, 1:], share) for share in (0.0, 1.0, 0.25, 0.5, 0.75)], 1)
    cost, motion = problem.facing(flow, policy).stage(between)
    q = cost + problem.space.transition(motion).expect(better.response.values[1:])
    return bool((q[:, 2:].amax(1) - q[:, :2].amax(1) > 1e-4 * better.worth / problem.dates).any())


def is_small(problem: MeanFieldProblem) -> bool:
    """Whether the whole system is factorised from the first."""
    if problem.has_shared:
        return False
    size = problem.dates * len(problem.space.x) ** 3
    return not problem.space.smooth_law and (size <= _FACTORISING_PAYS or problem.space.actions is not None)


@torch.no_grad()
def _at_rest(problem: MeanFieldProblem, policy: Policy) -> Flow:
    """The population of agents who play the neutral control."""
    flow = problem.simulate(problem.resting, policy)
    return flow if flow.mass.isfinite().all() and flow.mass.abs().max() < 10 else problem.resting


def _with_choices(problem: MeanFieldProblem, flow: Flow, better: Deviation) -> Flow:
    pair, excess = valleys(better.response, problem.controls)
    if not (problem.space.smooth_law or problem.has_shared):
        # Choices in one valley become one. The two most played are kept, beside the best response.
        apart = ((flow.controls[:, :, None] - flow.controls[:, None]) / problem.controls.unit).abs().amax(
            -1
        ) > 1e-4
        first = (~apart).long().argmax(2)
        merged = torch.zeros_like(flow.probabilities).scatter_add(1, first, flow.probabilities)
        shares, order = torch.cat([merged, 0 * merged], 1).topk(2, 1)
        kept = flow.controls.gather(1, order.clamp_max(merged.shape[1] - 1)[..., None].expand_as(pair))
        kept = torch.where(shares[..., None] > 1e-6, kept, pair[:, 1:])
        shares = torch.cat([shares / shares.sum(1, keepdim=True), 0 * shares[:, :1]], 1)
        return replace(flow, controls=torch.cat([kept, pair[:, :1]], 1), probabilities=shares)
    # On a grid a second valley matters only where agents are, and where it is nearly as good.
    contested = (flow.mass[:-1].abs() * (excess < 0.2 * better.worth)).sum() > 1e-4
    controls = pair if contested and problem.space.smooth_law else pair[:, :1]
    shares = torch.zeros_like(controls[..., 0])
    shares[:, 0] = 1
    return replace(flow, controls=controls, probabilities=shares)
