"""Exploitability: what one agent gains by deviating, against a frozen policy, payment and population.

Among particles, she adds a network of her own to the recommended control and minimises her simulated cost
directly. No Hamiltonian and no z enter that. In a finite game, backward induction gives the gain exactly.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from stackelberg_mfg.engine.design import Design, seeded
from stackelberg_mfg.engine.noise import Noise, Size, seed_of
from stackelberg_mfg.engine.score import Estimate, batch_of, replicates
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.networks.encoders import FixedEncoder
from stackelberg_mfg.networks.network import Network, Run
from stackelberg_mfg.numerics.metric import Metric
from stackelberg_mfg.numerics.saddle import Evaluation, Layout
from stackelberg_mfg.numerics.search import NoWayBack, Search
from stackelberg_mfg.particles.accounts import Accounts
from stackelberg_mfg.particles.engine import ParticleEngine
from stackelberg_mfg.particles.paths import Moment, Outsiders, Walk
from stackelberg_mfg.tables.engine import ChainEngine, jumps

_MOST_EVALUATIONS = 25
_REPLICATES = 8


def exploitability(design: Design, strategy: Strategy, size: Size, seed: int, stakes: float) -> Estimate:
    engine = design.engine
    if isinstance(engine, ChainEngine):
        return Estimate(_exact_gain(engine, strategy), 0.0)
    assert isinstance(engine, ParticleEngine)
    # Twins cancel nearly all noise, so half the agents are plenty.
    size = Size(max(size.agents // 2, 64), size.populations)
    with seeded(seed_of(seed, "best_response")):
        deviation = design.response(strategy.reads_value, engine.game.control_dim).to(engine.like)
    _train(engine, strategy, deviation, engine.draw(size, seed_of(seed, "best_response")), stakes)

    # Fresh noise, shared with her twin who does not deviate. Half and full deviations give a parabola, whose
    # best point sheds what she learned of the training sample's noise.
    batch = batch_of(size)
    gains: list[Tensor] = []
    while sum(gain.shape[1] for gain in gains) < _REPLICATES:
        noise = engine.draw(batch, seed_of(seed, "best_response", 1 + len(gains)))
        with torch.no_grad():
            gains.append(replicates(_gains(engine, strategy, deviation, noise, (0.5, 1.0))[0].double(), size))
    half, full = torch.cat(gains, 1)
    slope, bend = 4 * half - full, 4 * half - 2 * full
    share = (slope.mean() / (2 * bend.mean())).clamp(0, 1) if bend.mean() > 0 else (full.mean() > 0).double()
    return Estimate.of(share * slope - share**2 * bend + 0.0)


def _gains(
    engine: ParticleEngine, strategy: Strategy, deviation: Network, noise: Noise, shares: tuple[float, ...]
) -> tuple[Tensor, Run, Walk]:
    """Her gain in each population from each share of the deviation."""
    members = noise.initial.shape[1]
    twins = members // len(shares)
    weights = torch.cat(
        [engine.like.new_zeros(members), engine.like.new_tensor(shares).repeat_interleave(twins)]
    )
    runs: list[Run] = []
    outsiders = Outsiders(torch.arange(twins).repeat(len(shares)), _deviate(engine, deviation, weights, runs))
    walk = Walk(engine, strategy, noise, outsiders)
    cost = Accounts(walk).hedged_cost()
    gains = cost[:, None, :twins] - cost[:, members:].unflatten(1, (len(shares), twins))
    return gains.mean(-1).T, runs[0], walk


def _deviate(
    engine: ParticleEngine, deviation: Network, weights: Tensor, runs: list[Run]
) -> Callable[[Walk, Moment], tuple[Tensor, Tensor]]:
    def push(walk: Walk, now: Moment) -> tuple[Tensor, Tensor]:
        if not runs:
            runs.append(walk.begin(deviation))
        played = now.alpha + weights[:, None] * runs[0](now.date, now.inputs)
        if engine.hamiltonian.bounds is not None:
            played = played.clamp(*engine.hamiltonian.bounds)
        return (engine.drift(now.t, now.x, played, now.mu, now.lam) - now.drift) * engine.dt, played

    return push


def _train(
    engine: ParticleEngine, strategy: Strategy, deviation: Network, noise: Noise, stakes: float
) -> None:
    weight = deviation.weight
    unbounded = torch.full((weight.numel(),), torch.inf, dtype=torch.float64)
    layout, search = Layout(weight.numel(), -unbounded, unbounded), Search(tolerance=0.05)
    with torch.no_grad():
        centre, variance = _gains(engine, strategy, deviation, noise, (1.0,))[1].frame()
    assert isinstance(deviation.encoder, FixedEncoder)
    deviation.encoder.reframe(variance, centre)
    idle, metric, best = 0, None, (0.0, torch.zeros_like(unbounded))
    for _ in range(_MOST_EVALUATIONS):
        with torch.enable_grad():
            gains, run, walk = _gains(engine, strategy, deviation, noise, (1.0,))
            (gradient,) = torch.autograd.grad(-gains.mean(), weight)
        if metric is None:
            gram = deviation.gram(run.moments(walk.members) + 1e-5 * torch.eye(weight.shape[1]).to(weight))
            metric = Metric([gram.cpu() + deviation.hidden_charge(1e-3, 1e-2)], [weight.numel()])
            search.radius = 0.02 * (float(walk.controls.detach().square().mean().sqrt()) or 1.0)
        point, gradient = (vector.detach().flatten().double().cpu() for vector in (weight, gradient))
        gain = float(gains.detach().mean())
        try:
            proposal = search.advance(Evaluation(point, -gain, gradient, metric, Metric([], [])), layout)
        except NoWayBack:
            break
        idle = idle + 1 if abs(gain - best[0]) < 0.005 * best[0] else 0
        best = (gain, point) if gain > best[0] else best
        # A gain that is still this small will not come near the certificate's threshold.
        negligible = search.moves >= 4 and best[0] < 3e-5 * stakes
        if search.done or idle >= 2 or negligible:
            break
        weight.data.copy_(proposal.view_as(weight))
    weight.data.copy_(best[1].view_as(weight))


@torch.no_grad()
def _exact_gain(engine: ChainEngine, strategy: Strategy) -> float:
    """Backward induction on how much less than her present cost-to-go the agent can pay."""
    flow, x = engine.flow(strategy, engine.draw(Size(1), 0)), engine.x
    if strategy.explicit:
        # Such a payment refunds the recommended cost and charges Z a jump: its table is her cost-to-go.
        present = strategy.response.table()
    else:
        present = engine.cost_to_go(flow, flow.costs(engine.dt) - engine.payments(strategy))[:, 0]
    saving = torch.zeros_like(present[:1])
    for date in reversed(range(engine.dates)):
        t, lam, alpha = engine.times[date], flow.policy[date], flow.controls[date]
        mu, z = engine.population(flow.shares[date], alpha), jumps(present[date + 1 : date + 2])[0]
        own_z = z - jumps(saving)[0]
        best = engine.hamiltonian.best(t, x, own_z, mu, lam, alpha)
        excess = engine.hamiltonian(t, x, alpha, z, mu, lam) - engine.hamiltonian(t, x, best, own_z, mu, lam)
        saving = saving + excess[..., None] * engine.dt
    return max(float((flow.shares[0] * saving).sum()), 0.0)
