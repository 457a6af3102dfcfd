"""The best response anywhere: scan all controls backward in time, then polish the best valleys."""

import math

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.control_problem import ControlProblem, batches_of
from stackelberg_mfg.bellman.agent.control_set import ControlSet
from stackelberg_mfg.bellman.agent.passes import backward
from stackelberg_mfg.bellman.agent.policy_iteration import Response, improve
from stackelberg_mfg.equations.discounted import entropy_weights

_MOST_ROUNDS = 5
_ACCURACY = 1e-5
# About as many as the cache holds.
_SCANNED_AT_ONCE = 300_000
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
        if _in_known_valleys(problem, controls, response, candidates):
            break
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


def _in_known_valleys(
    problem: ControlProblem, controls: ControlSet, known: Response, candidates: Tensor
) -> bool:
    """Whether polishing would only lead back to the known controls, as in any convex problem.

    It would if no scan has a second valley, and the way from each candidate falls as a convex one does.
    """
    own, _, second = candidates.split(1, 1)
    if not (known.settled and known.controls.shape[1] == 1 and second.equal(own)):
        return False
    for candidate in candidates[:, :2].split(1, 1):
        near = ((candidate - known.controls) / controls.unit).abs().amax(-1) <= _SAME_VALLEY
        if near.all():
            continue
        cost, motion = problem.stage(torch.cat([candidate, candidate.lerp(known.controls, 0.5)], 1))
        q = cost + problem.space.transition(motion).expect(known.values[1:])
        there, halfway = (q - known.q).split(1, 1)
        if not (near | ((halfway > 0) & (halfway < there / 2))).all():
            return False
    return True


def _scan(problem: ControlProblem, controls: ControlSet, known: Response) -> Tensor:
    """At each node: the best known control, and the bottoms of the scan's two best valleys.

    The pass carries what can be saved against the known values, so that rough estimates cancel.
    """
    space, scan, ahead = problem.space, controls.scan, known.values[1:]
    own = _take(known.controls, known.q.nan_to_num(math.inf, math.inf).min(1, keepdim=True).indices)
    own_costs, own_motions = problem.stage(own)
    if problem.game.defines("minimiser"):
        offered = _offered(problem, controls, own_motions, ahead)
        parts = zip((own, own_costs, own_motions), (offered, *_stage(problem, offered)), strict=True)
        own, own_costs, own_motions = (torch.cat(pair, 1) for pair in parts)
    saving, rows, count = torch.zeros_like(ahead[0, 0]), [], own.shape[1]
    length = max(1, _SCANNED_AT_ONCE // max(len(scan) * own_motions[0, 0].numel(), space.x.numel()))
    for batch in reversed(batches_of(slice(0, problem.dates), length)):
        q, motions = _stage(problem, scan[None], batch)
        q, motions = torch.cat([own_costs[batch], q], 1), space.joined([own_motions[batch], motions])
        for costs, motion, values in reversed(list(zip(q, motions, ahead[batch, 0], strict=True))):
            before = costs[0] + space.estimate(motion[:1], values)[0]
            saving = before - _inf_for_nan(costs.add_(space.estimate(motion, values - saving))).amin(0)
        alpha = _take(own[batch], q[:, :count].min(1, keepdim=True).indices)
        rows.append(torch.cat([alpha, *_two_best_bottoms(controls, q[:, count:], alpha)], 1))
    return torch.cat(rows[::-1])


def _stage(problem: ControlProblem, alpha: Tensor, dates: slice | None = None) -> tuple[Tensor, Tensor]:
    """A step that the space cannot take costs infinitely much."""
    cost, motion = problem.stage(alpha, dates)
    return cost.where(problem.space.possible(motion), math.inf), motion


def _inf_for_nan(q: Tensor) -> Tensor:
    return q.nan_to_num_(math.inf, math.inf, math.inf)


def _offered(problem: ControlProblem, controls: ControlSet, motion: Tensor, ahead: Tensor) -> Tensor:
    """By the game's own minimiser."""
    space, parts = problem.space, []
    # A finite game's p holds a number for each pair of states.
    for dates in batches_of(slice(0, problem.dates), max(1, _SCANNED_AT_ONCE // space.x.numel())):
        t, x, mu, lam = problem.arguments(dates)
        p = space.minimiser_argument(motion[dates], ahead[dates])
        alpha = problem.game.minimiser(t, x.expand(len(t), -1, -1, -1), p, mu, lam)
        parts.append(controls.clamp(alpha).expand(len(t), 1, len(space.x), -1))
    return torch.cat(parts)


def _two_best_bottoms(controls: ControlSet, q: Tensor, otherwise: Tensor) -> list[Tensor]:
    """From the scan's costs to go (dates, controls, nodes). Bottoms are few, so they are listed."""
    table, best = q.numpy(), []
    bottoms = np.flatnonzero((table <= controls.lowest_nearby(q).numpy()) & (table < math.inf))
    date, index, node = map(torch.from_numpy, np.unravel_index(bottoms, table.shape))
    place, depth, none = date * q.shape[2] + node, q[date, index, node], q.shape[1]
    for _ in range(2):
        lowest = q.new_full((len(q) * q.shape[2],), math.inf).scatter_reduce_(0, place, depth, "amin")
        first = torch.full(lowest.shape, none)
        first.scatter_reduce_(0, place, index.where(depth == lowest[place], none), "amin")
        chosen = controls.scan[:, 0].index_select(0, first.clamp_max(none - 1)).view(otherwise.shape)
        best.append(torch.where((first < none).view(len(q), 1, -1, 1), chosen, otherwise))
        rest = (index != first[place]).nonzero()[:, 0]
        place, depth, index = place[rest], depth[rest], index[rest]
    return best
