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

from stackelberg_mfg.certificate.tolerances import STATIONARITY as TOLERANCE
from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.lagrangian import Lagrangian
from stackelberg_mfg.engine.noise import Noise, Size, seed_of
from stackelberg_mfg.engine.rollout import Rollout
from stackelberg_mfg.engine.score import Estimate
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.networks import time_basis
from stackelberg_mfg.networks.network import Network
from stackelberg_mfg.numerics.evaluation import Evaluation, Layout
from stackelberg_mfg.numerics.search import NonFiniteError, Search
from stackelberg_mfg.numerics.stopping import StoppingRule
from stackelberg_mfg.numerics.trust_region import TrustRegion

_MOST_EVALUATIONS = 60
_FEWEST_FRESH_SAMPLES = 3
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


def stationarity(
    engine: Engine,
    strategy: Strategy,
    architecture: Architecture,
    size: Size,
    seed: int,
    least_policy: float = 0.0,
) -> Estimate | None:
    """As `Answer.stationarity`. The fresh networks have this architecture.

    The policy's size counts as at least `least_policy`.
    """
    lagrangian = Lagrangian(_with_corrections(engine, strategy, architecture, seed), engine)
    if not lagrangian.leaders:
        return None
    try:
        secant = _move_downhill(engine, lagrangian, size, seed, least_policy)
    except NonFiniteError:
        return _UNKNOWN
    if isinstance(secant, Estimate):
        return secant
    own = secant.distance(secant.origin.gradient)
    # On the sample that chose the direction the distance is overstated, so a small one needs no more work.
    if not engine.budget.fresh_samples or own < TOLERANCE / 4:
        return Estimate(max(0.0, own), 0.0)
    lagrangian.move_to(secant.origin.point, secant.origin.follower_metric)
    distances: list[float] = []
    while len(distances) < engine.budget.fresh_samples:
        noise = engine.draw(size, seed_of(seed, "stationarity", 1 + len(distances)))
        distances.append(secant.distance(lagrangian.measure(engine, noise).gradient))
        value, stderr = Estimate.of(torch.tensor(distances, dtype=torch.float64))
        if len(distances) >= _FEWEST_FRESH_SAMPLES and not abs(abs(value) - TOLERANCE) < 2.5 * stderr:
            break
    return Estimate(abs(value), stderr)


def _with_corrections(engine: Engine, trained: Strategy, architecture: Architecture, seed: int) -> Strategy:
    trained, seed = copy.deepcopy(trained), seed_of(seed, "stationarity")
    strategy = engine.new_strategy(architecture, seed, trained.explicit, trained.rule, terminal_policy=True)
    strategy.costate_scale, strategy.tilts = trained.costate_scale, trained.tilts
    table = trained.policy_table(engine.dates, engine.policy_bounds)
    if trained.policy is not None and table is not None:
        trained.policy = Network(time_basis.per_step(len(table)), table.shape[2], rows=table.shape[1]).to(
            table
        )
        trained.policy.weight = torch.nn.Parameter(table, requires_grad=False)
    for name, network in strategy.named_children():
        assert isinstance(network, Network)
        network.correct(getattr(trained, name))
    if not trained.explicit:
        strategy.initial_value = None
    strategy.binds_participation = True
    return strategy


def _move_downhill(
    engine: Engine, lagrangian: Lagrangian, size: Size, seed: int, least_policy: float
) -> _Secant | Estimate:
    noise, layout = engine.draw(size, seed_of(seed, "stationarity")), lagrangian.layout(engine)
    with torch.no_grad():
        rollout = engine.rollout(lagrangian.strategy, noise)
    rollout.standardise(beyond=0, pin=True)
    sizes = torch.tensor(
        [_size(rollout, lagrangian, name) for name in lagrangian.leaders], dtype=torch.float64
    )
    sizes[0].clamp_(min=least_policy)
    sizes = sizes.clamp_min(max(0.1 * float(sizes.max()), 1e-3))
    search = Search(
        TOLERANCE * engine.budget.downhill_tolerance,
        region=TrustRegion(2 * TOLERANCE * float(sizes.min())),
        stopping=StoppingRule(sizes),
    )
    response = _size(rollout, lagrangian, "response")
    search.inner.least_scale[0] += response
    if engine.game.payment and response > 0:
        # A good payment leaves the multiplier near zero. This is its size without one: she bears their costs.
        search.inner.least_scale[1] += float(rollout.control_benefit()) / response
    payment_change = rollout.payment_change if "payment" in lagrangian.leaders else None
    # It would stay in memory beside each of the rollouts to come.
    del rollout
    settled: list[Evaluation] = []
    for _ in range(_MOST_EVALUATIONS):
        evaluation, moves = lagrangian.measure(engine, noise), search.moves
        lagrangian.move_to(search.advance(evaluation, layout), evaluation.follower_metric)
        ended = search.done or search.returning
        if search.moves > moves or ended:
            settled.append(evaluation)
        if ended or len(settled) > engine.budget.downhill_moves:
            break
    if not settled:
        return _UNKNOWN
    if len(settled) == 1:
        return _without_slope(engine, lagrangian, noise, settled[0], search) if search.done else _UNKNOWN
    origin, end = settled[0], _end_of_secant(settled[0], settled[1:], layout)
    move = end.point - origin.point
    lengths = origin.leader_metric.norms(layout.leader(move)) / sizes
    if payment_change:
        index = lagrangian.leaders.index("payment")
        incentive = origin.follower_metric.norm(layout.inner(move).chunk(2)[0]) / max(response, 1e-3)
        lengths[index] = payment_change(float(lengths[index]), incentive)
    length = float(lengths.max())
    curvature = float((end.gradient - origin.gradient) @ move)
    slope = float(origin.gradient @ move)
    if length > TOLERANCE and max(abs(slope), abs(curvature)) <= 1e-7 * abs(origin.value):
        return _without_slope(engine, lagrangian, noise, origin, search)
    # Where the cost does not curve upward, or a bound is in the way, only the move itself is vouched for.
    if curvature <= -slope / 2:
        curvature = abs(slope) + 1e-300
    return _Secant(origin, move, curvature, length)


def _end_of_secant(origin: Evaluation, trials: list[Evaluation], layout: Layout) -> Evaluation:
    """The lowest trial whose curvature stands out from the error of the equilibria, or else the farthest.

    After a very short move, the agents' weights have changed by that error, and not in answer to her.
    """

    def is_resolved(trial: Evaluation) -> bool:
        move = trial.point - origin.point
        error = sum(abs(float(layout.inner(end.gradient) @ layout.inner(move))) for end in (origin, trial))
        return abs(float((trial.gradient - origin.gradient) @ move)) >= 3 * error

    farthest = max(trials, key=lambda one: origin.leader_metric.norm(layout.leader(one.point - origin.point)))
    return min(filter(is_resolved, trials), key=lambda trial: trial.value, default=farthest)


def _without_slope(
    engine: Engine, lagrangian: Lagrangian, noise: Noise, origin: Evaluation, like: Search
) -> Estimate:
    """Zero if her cost rises to each side that the bounds allow. Otherwise this is a plateau or a saddle."""
    layout = lagrangian.layout(engine)
    assert like.stopping.least_size is not None
    nudge = 2 * TOLERANCE * float(like.stopping.least_size.max())
    for amount in (nudge, -nudge):
        target = layout.shifted(origin.point, amount)
        move, point = target - layout.leader(origin.point), torch.cat([target, layout.inner(origin.point)])
        if not move.any():
            continue
        search, pinned = Search(like.tolerance), Layout(layout.leaders, target, target)
        search.inner.least_scale = like.inner.least_scale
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
    if name == "policy":
        return float((rollout.policy[:-1] / lagrangian.policy_units).square().mean((0, 1, 2)).sum().sqrt())
    return rollout.output_size(name)
