"""The best response anywhere: scan all controls backward in time, then polish the best valleys."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.control_problem import ControlProblem, batches_of
from stackelberg_mfg.bellman.agent.control_set import ControlSet
from stackelberg_mfg.bellman.agent.passes import backward
from stackelberg_mfg.bellman.agent.policy_iteration import Response, improve
from stackelberg_mfg.equations.discounted import entropy_weights

_MOST_ROUNDS = 5
_ACCURACY = 1e-5
_SCANNED_AT_ONCE = 2_000_000
# Controls nearer than this many units lie in one valley.
_SAME_VALLEY = 0.02


@torch.no_grad()
def best_response(
    problem: ControlProblem, controls: ControlSet, start: Tensor, rough: bool = False
) -> Response:
    """From controls (dates, choices, nodes, d) to the bottoms of each node's best valleys."""
    if controls.actions is not None:
        return _among_actions(problem, controls.actions)
    everywhere, accuracy = start.new_ones(()), 1e-2 if rough else _ACCURACY
    response = improve(problem, controls, start, everywhere, accuracy)
    for _ in range(1 if rough else _MOST_ROUNDS):
        before, candidates = response.values, _scan(problem, controls, response)
        response = improve(problem, controls, candidates, everywhere, accuracy)
        # Each scan sees past the last one's polish, so one that brings little is the last.
        if not (
            (before - response.values) > 1e-4 * (before - before.mean(-1, keepdim=True)).abs().mean()
        ).any():
            break
    return response


def valleys(response: Response, controls: ControlSet) -> tuple[Tensor, Tensor]:
    """The best control and the best in another valley, and by how much that one is worse (or infinity)."""
    q = response.q.nan_to_num(math.inf, math.inf)
    best = _take(response.controls, q.argmin(1, keepdim=True))
    apart = ((response.controls - best) / controls.unit).abs().amax(-1) > _SAME_VALLEY
    excess, index = torch.where(apart, q - q.amin(1, keepdim=True), math.inf).min(1, keepdim=True)
    rival = torch.where(excess.isfinite()[..., None], _take(response.controls, index), best)
    return torch.cat([best, rival], 1), excess


def _take(controls: Tensor, index: Tensor) -> Tensor:
    return controls.gather(1, index[..., None].expand(-1, -1, -1, controls.shape[-1]))


def _among_actions(problem: ControlProblem, actions: Tensor) -> Response:
    cost, motion = problem.stage(actions[None])
    step = problem.space.transition(motion)
    values = backward(step, cost, problem.terminal(), entropy=entropy_weights(problem.game))
    alpha = actions.expand(*cost.shape, -1)
    return Response(alpha, cost + step.expect(values[1:]), values, motion, step, cost.new_zeros(()), [])


def _scan(problem: ControlProblem, controls: ControlSet, known: Response) -> Tensor:
    """At each node: the best known control, and the bottoms of the scan's two best valleys.

    The pass carries what can be saved against the known values, so that rough estimates cancel.
    """
    space, scan = problem.space, controls.scan
    choice = known.q.nan_to_num(math.inf, math.inf).argmin(1, keepdim=True)
    incumbent = _take(known.controls, choice)
    incumbent_cost, incumbent_motion = problem.stage(incumbent)
    saving, rows = torch.zeros_like(known.values[0, 0]), []
    length = max(1, _SCANNED_AT_ONCE // max(len(scan) * incumbent_motion[0].numel(), space.x.numel()))
    for batch in reversed(batches_of(slice(0, problem.dates), length)):
        own, own_costs, own_motions = incumbent[batch], incumbent_cost[batch], incumbent_motion[batch]
        if problem.game.defines("minimiser"):
            offered = _offered(problem, controls, batch, own_motions, known.values[1:][batch]).expand_as(own)
            parts = zip(
                (own, own_costs, own_motions), (offered, *_stage(problem, offered, batch)), strict=True
            )
            own, own_costs, own_motions = (torch.cat(pair, 1) for pair in parts)
        costs, motions = _stage(problem, scan[None], batch)
        own_q = torch.empty_like(own_costs)
        for row in reversed(range(len(own))):
            values = known.values[batch.start + row + 1, 0]
            before = own_costs[row, 0] + space.estimate(own_motions[row, :1], values)[0]
            own_q[row] = _inf_for_nan(own_costs[row] + space.estimate(own_motions[row], values - saving))
            q = _inf_for_nan(costs[row].add_(space.estimate(motions[row], values - saving)))
            saving = before - own_q[row].amin(0).minimum(q.amin(0))
        alpha = _take(own, own_q.min(1, keepdim=True).indices)
        rows.append(torch.cat([alpha, *_two_best_bottoms(controls, costs, alpha)], 1))
    return torch.cat(rows[::-1])


def _stage(problem: ControlProblem, alpha: Tensor, dates: slice) -> tuple[Tensor, Tensor]:
    """A step that the space cannot take costs infinitely much."""
    cost, motion = problem.stage(alpha, dates)
    return cost.where(problem.space.possible(motion), math.inf).contiguous(), motion


def _inf_for_nan(q: Tensor) -> Tensor:
    return q.nan_to_num_(math.inf, math.inf, math.inf)


def _offered(
    problem: ControlProblem, controls: ControlSet, dates: slice, motion: Tensor, ahead: Tensor
) -> Tensor:
    """By the game's own minimiser."""
    t, x, mu, lam = problem.arguments(dates)
    p = problem.space.minimiser_argument(motion, ahead)
    return controls.clamp(problem.game.minimiser(t, x.expand(len(t), -1, -1, -1), p, mu, lam))


def _two_best_bottoms(controls: ControlSet, q: Tensor, otherwise: Tensor) -> Iterator[Tensor]:
    """From the scan's costs to go (dates, controls, nodes)."""
    bottoms = q.where(q <= controls.lowest_nearby(q), math.inf)
    for _ in range(2):
        lowest, index = bottoms.min(1, keepdim=True)
        yield torch.where(lowest.isfinite()[..., None], controls.scan[index, 0], otherwise)
        bottoms.scatter_(1, index, math.inf)
