"""E[ΛR] for a multiplier Λ = Σ ψ·ΔW.

Integration by parts turns it into the derivative of E[R] as the noise is displaced along ψ. Copies of the
members take that displacement, which has far less variance than the product Λ·R.
"""

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Noise, Size
from stackelberg_mfg.engine.rollout import Multiplier
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.costate_errors import CostateErrors
from stackelberg_mfg.particles.costate_scale import costate_scale_of
from stackelberg_mfg.particles.costs import PathCosts
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.euler import Step
from stackelberg_mfg.particles.explorers import Comparison, comparison
from stackelberg_mfg.particles.extensions import displaced
from stackelberg_mfg.particles.paths import Trajectories
from stackelberg_mfg.particles.rollout import ParticleRollout
from stackelberg_mfg.particles.scaled_displacement import scaled_displacement
from stackelberg_mfg.particles.tail import sample_tail
from stackelberg_mfg.particles.tilted import with_multiplier

# How far copies are displaced in all, as a share of the state's spread: small, yet far above rounding.
_DISPLACEMENT = 0.01
# The same for copies displaced to both sides: enough that many pairs straddle a kink.
_WIDE_DISPLACEMENT = 0.1
_COPIES_PER_FEATURE = 20


def copy_count(size: Size, m: int) -> int:
    """Copies add little noise to the gradient, so a large population needs them for only some members."""
    wanted = max(size.agents // 2, (1024 if m == 1 else 512) // size.populations)
    return min(size.agents, wanted, max(8192 // size.populations, 64))


def rollout_with_multiplier(
    diffusion: Diffusion, strategy: Strategy, noise: Noise, multiplier: Multiplier
) -> ParticleRollout:
    game, response, ranks = diffusion.game, strategy.response, shards.world_size()
    populations, members, _ = noise.initial.shape
    copies = copy_count(Size(members * ranks, populations), game.state_dim) // ranks
    # Pairs are made for their gradient. Where only the value is asked for, the plain difference gives it.
    if response.learned_features and diffusion.integrable and multiplier.weight.requires_grad:
        # ψ divides a mean over the members by one over the copies. With few copies a feature, that biases the
        # principal's gradient unless both are the same agents.
        if copies * ranks * populations < _COPIES_PER_FEATURE * response.weight.shape[1]:
            copies = members
        return _rollout_with_pairs(diffusion, strategy, noise, multiplier, copies)
    epsilon = _DISPLACEMENT * diffusion.unit.mean().item() / (multiplier.size * game.T)
    if diffusion.aversion:
        costs, term = with_multiplier(diffusion, strategy, noise, multiplier, copies, epsilon)
        rollout = ParticleRollout(costs)
        rollout.multiplier_term = term
        return rollout
    pairs = comparison(diffusion, noise, copies, sample_tail(diffusion, noise, strategy.tilts))
    scale = costate_scale_of(strategy)
    if scale and scale.signed[: game.state_dim].any():
        # A saver often meets the bound on her control, a kink that enough pairs must straddle.
        epsilon *= _WIDE_DISPLACEMENT / _DISPLACEMENT / 2
    psi = response.layers(multiplier.weight * (epsilon * diffusion.dt), populations)

    def along_psi(step: Step) -> Step:
        delta, sides = torch.bmm(psi[step.date], step.features).mT, pairs.sides[step.date]
        delta = scaled_displacement(diffusion, scale, step, delta, sides.abs()) if scale else delta
        delta = delta * sides
        return displaced(step, delta if pairs.kicks is None else delta + pairs.kicks[step.date])

    costs = PathCosts(Trajectories(pairs.ensemble, strategy, along_psi))
    if pairs.kicks is not None or pairs.ensemble.absorption:
        costs.tested = pairs.sides.abs() * (pairs.ensemble.copies / len(pairs.ahead)) ** 0.5
    residual = costs.accrued + costs.utility + costs.curvature_term(whole=True)
    rollout = ParticleRollout(costs)
    change = (residual[:, pairs.ahead] - residual[:, pairs.behind]).mean()
    # Σ z·ΔW has mean zero whatever z is, so its gradient in z's weights is pure noise: take it out.
    unhedged = response.in_time(response.weight - multiplier.hedged_with)[..., : game.state_dim]
    change = shards.average(change - (unhedged * _martingale_gradient(costs.paths, pairs)).sum())
    rollout.multiplier_term = change / (epsilon * game.T)
    return rollout


def _rollout_with_pairs(
    diffusion: Diffusion, strategy: Strategy, noise: Noise, multiplier: Multiplier, pairs: int
) -> ParticleRollout:
    """The same term, with a gradient that takes no second derivative of a cost in the state.

    At a kink that derivative is a spike, which a few paths hit and the rest miss. But where features are rich
    enough for p to be the gradient of the value, p itself prices whatever moves a copy. So the gradient is
    not followed along the copies' paths, and each step's drift is charged at p instead.
    """
    populations, members, _ = noise.initial.shape
    T, dt = diffusion.game.T, diffusion.dt
    epsilon = _WIDE_DISPLACEMENT * diffusion.unit.mean().item() / (multiplier.size * T)
    psi = strategy.response.layers(multiplier.weight, populations)
    first = (1 - 2 * (torch.arange(pairs) // 2 % 2)).to(diffusion.like)
    side = torch.cat([first.new_zeros(members), first, -first])

    def along_psi(step: Step) -> Tensor:
        return (torch.bmm(psi[step.date], step.features) * (side * epsilon * dt)).mT

    copies = CostateErrors(diffusion, strategy, noise, pairs, 2, along_psi)
    overlaps = [
        torch.bmm(step.features.detach()[..., copies.first], error).mean(0)
        for step, error in zip(copies.steps, copies.errors, strict=True)
    ]
    term = (strategy.response.in_time(multiplier.weight) * torch.stack(overlaps)).sum() * dt / (pairs * T)

    drifts = torch.stack([step.drift.expand_as(step.x)[:, members:].mT for step in copies.steps]).mT
    steps = copies.p * copies.displacements.detach() - copies.landing_costates() * drifts * dt
    change = ((steps.sum(0).sum(-1) - copies.cost) * side[members:]).mean() / (epsilon * T)
    is_member = (side == 0).to(side)[:, None]
    for x in copies.paths.state_on_date[1:]:
        x.register_hook(lambda gradient: gradient * is_member)
    rollout = ParticleRollout(copies.costs)
    rollout.multiplier_term = shards.average(term + (change - change.detach()))
    return rollout


@torch.no_grad()
def _martingale_gradient(paths: Trajectories, pairs: Comparison) -> Tensor:
    """The gradient, in z's last layer, of the mean Σ z·ΔW of those ahead, less that of those behind."""
    signs = torch.zeros_like(pairs.sides[0])
    signs[pairs.ahead], signs[pairs.behind] = 1, -1
    signed = signs * paths.ensemble.while_alive(paths.ensemble.own_shocks)
    if scale := costate_scale_of(paths.strategy):
        signed = signed * scale.derivative(paths.whole_costates)[..., : signed.shape[-1]]
    products = [torch.bmm(*pair) for pair in zip(paths.passes["response"].features, signed, strict=True)]
    return torch.stack(products).mean(1) / len(pairs.ahead)
