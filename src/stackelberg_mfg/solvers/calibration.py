"""The parts of a strategy that change no choice, and are simply regressed: y0, the hedge, the lump sum."""

import copy

import torch
from torch import Tensor

from stackelberg_mfg.engine.design import Design, seeded
from stackelberg_mfg.engine.noise import Size, seed_of
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.accounts import Accounts
from stackelberg_mfg.particles.engine import ParticleEngine
from stackelberg_mfg.particles.paths import Walk

_POPULATIONS = 8


@torch.no_grad()
def calibrate(strategy: Strategy, design: Design, size: Size, seed: int) -> Strategy:
    """Fix whatever training took from each population as it came, on one large fresh sample."""
    engine = design.engine
    size = Size(size.agents, size.populations * _POPULATIONS)
    noise = engine.draw(size, seed_of(seed, "calibration"))
    if not isinstance(engine, ParticleEngine):
        strategy.shift = engine.rollout(strategy, noise).shift.detach()
    else:
        unhedged = engine.game.rho > 0 and not strategy.explicit
        if unhedged:
            with seeded(seed):
                strategy.hedge = design.response(reads_value=False).to(engine.like)
            strategy.hedge.encoder = copy.deepcopy(strategy.response.encoder)
        accounts = Accounts(Walk(engine, strategy, noise, keep_features=("hedge",)))
        strategy.shift = accounts.shift.detach()
        if engine.game.payment:
            # With Σ z·ΔW taken out, the sample's own noise barely enters the lump sum.
            strategy.shift = (
                strategy.shift + accounts.top_up(accounts.hedged_cost().mean() - engine.game.kappa)[0]
            )
        accounts.walk.reframe(pin=True)
        if unhedged:
            _fit_hedge(accounts)
        if not strategy.explicit:
            fit_initial_value(accounts)
    strategy.binds_participation = False
    return strategy.requires_grad_(False)


@torch.no_grad()
def fit_initial_value(accounts: Accounts) -> None:
    """Take from y0 the part of R that X₀ predicts."""
    walk = accounts.walk
    run = walk.runs["initial_value"]
    gram = shards.average(run.moments(walk.members))[0].double()
    overlap = walk.mean(run.features[0].transpose(0, 1) * accounts.residual).mean(1).double()
    ridge = torch.diag(1e-6 + 1e-5 * run.network.hidden_mask())
    run.network.weight[0, :, 0] -= torch.linalg.solve(gram + ridge, overlap)


def _fit_hedge(accounts: Accounts) -> None:
    """Take from R the part that is a sum of z⁰·ΔW⁰, by conjugate gradients on the least-squares problem."""
    walk = accounts.walk
    run, common = walk.runs["hedge"], walk.common_noise
    assert common is not None
    network, features, shocks = run.network, torch.stack(run.features), common[:, :, 0]

    def gains(weight: Tensor) -> Tensor:
        exposure = torch.einsum("nfm,npm->npf", network.in_time(weight), shocks)
        total = (exposure[:, :, None] @ features).sum(0)[:, 0]
        return total - total.mean()

    def transposed(values: Tensor) -> Tensor:
        overlap = (features @ values[..., None])[..., 0] / values.numel()
        return torch.einsum("nk,npf,npm->kfm", network.basis, overlap, shocks)

    weight = torch.zeros_like(network.weight)
    left = accounts.residual.mean() - accounts.residual
    direction = descent = transposed(left)
    for _ in range(20):
        change = gains(direction)
        length = descent.square().sum() / change.square().mean().clamp_min(1e-30)
        weight, left = weight + length * direction, left - length * change
        previous, descent = descent, transposed(left)
        direction = descent + descent.square().sum() / previous.square().sum().clamp_min(1e-30) * direction
    network.weight.copy_(weight)
