"""Exploitability: what one agent gains by deviating, against a frozen policy, payment and population.

She adds a network of her own to the recommended control, and minimises her simulated cost directly. No
Hamiltonian and no z enter that.
"""

import torch
from torch import Tensor

from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.noise import Noise, Size, seed_of
from stackelberg_mfg.engine.score import Estimate
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.networks.encoders import FixedEncoder
from stackelberg_mfg.networks.network import ForwardPass, Network
from stackelberg_mfg.numerics.evaluation import Evaluation, Layout
from stackelberg_mfg.numerics.metric import Metric
from stackelberg_mfg.numerics.search import NonFiniteError, Search
from stackelberg_mfg.particles.costs import PathCosts
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.euler import Step
from stackelberg_mfg.particles.extensions import displaced
from stackelberg_mfg.particles.networks import NetworkBuilder
from stackelberg_mfg.particles.paths import Trajectories

_MOST_EVALUATIONS = 25
_REPLICATES = 8


def exploitability(
    diffusion: Diffusion,
    strategy: Strategy,
    architecture: Architecture,
    size: Size,
    seed: int,
    control_benefit: float,
) -> Estimate:
    # A copy and her original share nearly all noise, so half the agents are plenty.
    size = Size(max(size.agents // 2, 64), size.populations)
    builder = NetworkBuilder(diffusion, architecture, seed_of(seed, "best_response"))
    deviation = builder.response(strategy.reads_value, diffusion.game.control_dim).to(diffusion.like)
    _train(
        diffusion, strategy, deviation, diffusion.draw(size, seed_of(seed, "best_response")), control_benefit
    )

    # Fresh noise, shared with a member who does not deviate. Half and full deviations give a parabola, whose
    # best point sheds what she learned of the training sample's noise.
    batch = size.batch()
    gains: list[Tensor] = []
    while sum(gain.shape[1] for gain in gains) < _REPLICATES:
        noise = diffusion.draw(batch, seed_of(seed, "best_response", 1 + len(gains)))
        with torch.no_grad():
            gains.append(
                size.replicates(_gains(diffusion, strategy, deviation, noise, (0.5, 1.0))[0].double())
            )
    half, full = torch.cat(gains, 1)
    slope, bend = 4 * half - full, 4 * half - 2 * full
    share = (slope.mean() / (2 * bend.mean())).clamp(0, 1) if bend.mean() > 0 else (full.mean() > 0).double()
    return Estimate.of(share * slope - share**2 * bend + 0.0)


def _gains(
    diffusion: Diffusion, strategy: Strategy, deviation: Network, noise: Noise, shares: tuple[float, ...]
) -> tuple[Tensor, ForwardPass, Trajectories]:
    """Her gain in each population from each share of the deviation."""
    members, like, bounds = noise.initial.shape[1], diffusion.like, diffusion.hamiltonian.bounds
    copies = members // len(shares)
    weights = torch.cat([like.new_zeros(members), like.new_tensor(shares).repeat_interleave(copies)])[:, None]
    ensemble = Ensemble(diffusion, noise, torch.arange(copies).repeat(len(shares)))
    forward = ensemble.forward_pass(deviation)

    def deviate(step: Step) -> Step:
        played = step.alpha + weights * forward(step.date, step.inputs)
        played = played if bounds is None else played.clamp(*bounds)
        drift = diffusion.drift(step.t, step.x, played, step.mu, step.lam)
        return displaced(step, (drift - step.drift) * diffusion.dt, played)

    paths = Trajectories(ensemble, strategy, deviate)
    cost = PathCosts(paths).hedged_cost()
    gains = cost[:, None, :copies] - cost[:, members:].unflatten(1, (len(shares), copies))
    return gains.mean(-1).T, forward, paths


def _train(
    diffusion: Diffusion, strategy: Strategy, deviation: Network, noise: Noise, control_benefit: float
) -> None:
    weight = deviation.weight
    unbounded = torch.full((weight.numel(),), torch.inf, dtype=torch.float64)
    layout, search = Layout(weight.numel(), -unbounded, unbounded), Search(tolerance=0.05)
    with torch.no_grad():
        centre, variance = _gains(diffusion, strategy, deviation, noise, (1.0,))[1].input_statistics()
    assert isinstance(deviation.encoder, FixedEncoder)
    deviation.encoder.standardise(variance, centre)
    idle, metric, best = 0, None, (0.0, torch.zeros_like(unbounded))
    for _ in range(_MOST_EVALUATIONS):
        with torch.enable_grad():
            gains, forward, paths = _gains(diffusion, strategy, deviation, noise, (1.0,))
            (gradient,) = torch.autograd.grad(-gains.mean(), weight)
        if metric is None:
            gram = deviation.gram(
                forward.moments(paths.ensemble.members) + 1e-5 * torch.eye(weight.shape[1]).to(weight)
            )
            metric = Metric([gram.cpu() + deviation.ridge(1e-3, 1e-2)], [weight.numel()])
            search.region.radius = 0.02 * (float(paths.controls.detach().square().mean().sqrt()) or 1.0)
        point, gradient = (vector.detach().flatten().double().cpu() for vector in (weight, gradient))
        gain = float(gains.detach().mean())
        try:
            proposal = search.advance(Evaluation(point, -gain, gradient, metric, Metric([], [])), layout)
        except NonFiniteError:
            break
        idle = idle + 1 if abs(gain - best[0]) < 0.005 * best[0] else 0
        best = (gain, point) if gain > best[0] else best
        # A gain that is still this small will not come near the certificate's threshold.
        negligible = search.moves >= 4 and best[0] < 3e-5 * control_benefit
        if search.done or idle >= 2 or negligible:
            break
        weight.data.copy_(proposal.view_as(weight))
    weight.data.copy_(best[1].view_as(weight))
