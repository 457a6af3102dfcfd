"""The best response anywhere: scan all controls backward in time, then polish the best valleys."""

import math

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
    length = max(1, _SCANNED_AT_ONCE // (len(scan) * incumbent_motion[0].numel()))
    for batch in reversed(batches_of(slice(0, problem.dates), length)):
        costs, motions = problem.stage(scan[None], batch)
        costs = costs.nan_to_num(math.inf, math.inf, math.inf).masked_fill(~space.possible(motions), math.inf)
        for date in reversed(range(batch.start, batch.stop)):
            values = known.values[date + 1, 0]
            ahead, alpha, motion = values - saving, incumbent[date], incumbent_motion[date]
            before = incumbent_cost[date] + space.estimate(motion, values)
            least = before - space.estimate(motion, saving)
            if problem.game.defines("minimiser"):
                alpha, least = _try_minimiser(problem, controls, date, alpha, motion, ahead, least)
            q = costs[date - batch.start] + space.estimate(motions[date - batch.start], ahead)
            q = q.nan_to_num(math.inf, math.inf, math.inf)
            bottoms = q.masked_fill(q[controls.neighbours].amin(1) < q, math.inf)
            lowest, index = bottoms.topk(2, 0, largest=False)
            rows.append(torch.cat([alpha, torch.where(lowest.isfinite()[..., None], scan[index, 0], alpha)]))
            saving = (before - least.minimum(lowest[0]))[0]
    return torch.stack(rows[::-1])


def _try_minimiser(
    problem: ControlProblem,
    controls: ControlSet,
    date: int,
    alpha: Tensor,
    motion: Tensor,
    ahead: Tensor,
    least: Tensor,
) -> tuple[Tensor, Tensor]:
    dates = slice(date, date + 1)
    t, x, mu, lam = problem.arguments(dates)
    offered = problem.game.minimiser(t, x, problem.space.minimiser_argument(motion, ahead)[None], mu, lam)
    offered = controls.clamp(offered).expand(1, *alpha.shape)
    (cost,), (motion,) = problem.stage(offered, dates)
    q = cost + problem.space.estimate(motion, ahead)
    better = (q < least) & problem.space.possible(motion)
    return torch.where(better[..., None], offered[0], alpha), torch.where(better, q, least)
