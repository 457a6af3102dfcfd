"""How far the principal is from a stationary point of her true cost.

Fresh networks are added to the frozen ones. With them the equilibrium is solved again, and the principal is
moved downhill a few times. That gives a direction and the curvature along it. The slope along it is then
measured on fresh noise, and slope over curvature is the distance: a lower bound, as one direction is tried.
"""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from stackelberg_mfg.engine.design import Design, seeded
from stackelberg_mfg.engine.interface import Rollout
from stackelberg_mfg.engine.lagrangian import Lagrangian
from stackelberg_mfg.engine.noise import Noise, Size, seed_of
from stackelberg_mfg.engine.score import Estimate
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.networks import time_basis
from stackelberg_mfg.networks.network import Network
from stackelberg_mfg.numerics.saddle import Evaluation, Layout
from stackelberg_mfg.numerics.search import NoWayBack, Search

TOLERANCE = 0.02
_MOST_EVALUATIONS = 60
_FRESH_SAMPLES = (3, 12)
_UNKNOWN = Estimate(math.nan, math.nan)
_FLAT = Estimate(math.inf, 0.0)


@dataclass(frozen=True)
class _Secant:
    """A move of the principal with the agents' response to it, and its length relative to her choices."""

    origin: Evaluation
    move: Tensor
    curvature: float
    length: float

    def distance(self, gradient: Tensor) -> float:
        return -float(gradient @ self.move) / self.curvature * self.length


def stationarity(design: Design, strategy: Strategy, size: Size, seed: int) -> Estimate | None:
    """The distance as a share of the size of her choice. None if she has no choice.

    NaN if the equilibrium could not be solved, and infinite if her cost has neither slope nor minimum here.
    """
    engine = design.engine
    with seeded(seed_of(seed, "stationarity")):
        lagrangian = Lagrangian(_with_corrections(design, strategy), engine)
    if not lagrangian.leaders:
        return None
    try:
        secant = _move_downhill(design, lagrangian, size, seed)
    except NoWayBack:
        return _UNKNOWN
    if isinstance(secant, Estimate):
        return secant
    own = secant.distance(secant.origin.gradient)
    # On the sample that chose the direction the distance is overstated, so a small one needs no more work.
    if engine.exact or own < TOLERANCE / 4:
        return Estimate(max(0.0, own), 0.0)
    lagrangian.move_to(secant.origin.point, secant.origin.follower_metric)
    distances: list[float] = []
    while len(distances) < _FRESH_SAMPLES[1]:
        noise = engine.draw(size, seed_of(seed, "stationarity", 1 + len(distances)))
        distances.append(secant.distance(lagrangian.measure(engine, noise).gradient))
        value, stderr = Estimate.of(torch.tensor(distances))
        if len(distances) >= _FRESH_SAMPLES[0] and not abs(abs(value) - TOLERANCE) < 2.5 * stderr:
            break
    return Estimate(abs(value), stderr)


def _with_corrections(design: Design, trained: Strategy) -> Strategy:
    engine, trained = design.engine, copy.deepcopy(trained)
    strategy = design.strategy(trained.explicit, trained.rule, terminal_policy=True)
    table = trained.policy_table(engine.dates, engine.policy_bounds)
    if trained.policy is not None and table is not None:
        trained.policy = Network(time_basis.per_step(len(table)), table.shape[2], rows=table.shape[1]).to(
            table
        )
        trained.policy.weight = torch.nn.Parameter(table, requires_grad=False)
    for name, network in strategy.named_children():
        assert isinstance(network, Network)
        network.base = getattr(trained, name)
        network.weight.data.zero_()
    if not trained.explicit:
        strategy.initial_value = None
    strategy.binds_participation = True
    return strategy


def _move_downhill(design: Design, lagrangian: Lagrangian, size: Size, seed: int) -> _Secant | Estimate:
    engine = design.engine
    noise, layout = engine.draw(size, seed_of(seed, "stationarity")), lagrangian.layout(engine)
    with torch.no_grad():
        rollout = engine.rollout(lagrangian.strategy, noise)
    rollout.reframe(beyond=0, pin=True)
    sizes = torch.tensor([_size(rollout, lagrangian, name) for name in lagrangian.leaders])
    sizes = sizes.double().clamp_min(max(0.1 * float(sizes.max()), 1e-3))
    search = Search(
        TOLERANCE / (100 if engine.exact else 4), radius=2 * TOLERANCE * float(sizes.min()), least_size=sizes
    )
    response = _size(rollout, lagrangian, "response")
    search.inner.settled_scale[0] += response
    if engine.game.payment and response > 0:
        # A good payment leaves the multiplier near zero. This is its size without one: she bears their costs.
        search.inner.settled_scale[1] += float(rollout.stakes()) / response
    settled: list[Evaluation] = []
    for _ in range(_MOST_EVALUATIONS):
        evaluation, moves = lagrangian.measure(engine, noise), search.moves
        lagrangian.move_to(search.advance(evaluation, layout), evaluation.follower_metric)
        ended = search.done or search.returning
        if search.moves > moves or ended:
            settled.append(evaluation)
        if ended or len(settled) > (20 if engine.exact else 2):
            break
    if not settled:
        return _UNKNOWN
    if len(settled) == 1:
        return _without_slope(design, lagrangian, noise, settled[0], search) if search.done else _UNKNOWN
    origin, end = settled[0], min(settled[1:], key=lambda evaluation: evaluation.value)
    move = end.point - origin.point
    lengths = origin.leader_metric.norms(layout.leader(move)) / sizes
    if "payment" in lagrangian.leaders and not engine.exact:
        # Many payments give the same incentives at the same cost, so a payment has moved as far as z has.
        incentive = origin.follower_metric.norm(layout.inner(move).chunk(2)[0])
        lengths[lagrangian.leaders.index("payment")] = incentive / max(response, 1e-3)
    length = float(lengths.max())
    curvature = float((end.gradient - origin.gradient) @ move)
    slope = float(origin.gradient @ move)
    if length > TOLERANCE and max(abs(slope), abs(curvature)) <= 1e-7 * abs(origin.value):
        return _without_slope(design, lagrangian, noise, origin, search)
    # Where the cost does not curve upward, or a bound is in the way, only the move itself is vouched for.
    if curvature <= -slope / 2:
        curvature = abs(slope) + 1e-300
    return _Secant(origin, move, curvature, length)


def _without_slope(
    design: Design, lagrangian: Lagrangian, noise: Noise, origin: Evaluation, like: Search
) -> Estimate:
    """Zero if her cost rises to each side that the bounds allow. Otherwise this is a plateau or a saddle."""
    engine, layout = design.engine, lagrangian.layout(design.engine)
    assert like.least_size is not None
    nudge = 2 * TOLERANCE * float(like.least_size.max())
    for amount in (nudge, -nudge):
        target = layout.shifted(origin.point, amount)
        move, point = target - layout.leader(origin.point), torch.cat([target, layout.inner(origin.point)])
        if not move.any():
            continue
        search, pinned = Search(like.tolerance), Layout(layout.leaders, target, target)
        search.inner.settled_scale = like.inner.settled_scale
        while not search.done:
            lagrangian.move_to(point, origin.follower_metric)
            evaluation = lagrangian.measure(engine, noise)
            point = search.advance(evaluation, pinned)
        if not layout.leader(evaluation.gradient) @ move > 0:
            return _FLAT
    return Estimate(0.0, 0.0)


@torch.no_grad()
def _size(rollout: Rollout, lagrangian: Lagrangian, name: str) -> float:
    """The root mean square of what the named network produces, in the units of its Gram matrix."""
    strategy = lagrangian.strategy
    if name == "policy":
        return float((rollout.policy[:-1] / lagrangian.policy_units).square().mean((0, 1, 2)).sum().sqrt())
    if rollout.accounts is None:
        table = getattr(strategy, name).table().double()
        weights = table if getattr(strategy, name).per_step else table[:1]
        return float((weights.mT @ rollout.gram(name) @ weights).sum().sqrt())
    if name == "payment":
        return float(rollout.accounts.payment.std())
    return float(rollout.accounts.walk.gradients.square().mean((0, 1, 2)).sum().sqrt())
