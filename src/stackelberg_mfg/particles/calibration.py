"""The parts of a strategy that no search moves: the scale of its inputs, y0, the hedge, the lump sum."""

import copy

import torch
from torch import Tensor

from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.interface import TrialStep
from stackelberg_mfg.engine.noise import Size, seed_of
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.typed import type_count
from stackelberg_mfg.networks.encoders import FixedEncoder
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.costs import PathCosts
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.networks import NetworkBuilder
from stackelberg_mfg.particles.paths import Trajectories
from stackelberg_mfg.particles.tilted import simulated_costs

_POPULATIONS = 8
# A step overshoots if it multiplies the residual by more than this.
_OVERSHOOT = 1.5


def standardise_inputs(
    diffusion: Diffusion, strategy: Strategy, size: Size, seed: int, trial_step: TrialStep
) -> bool:
    """On a few agents before training, fit the spreads, and anchor z's skip path if that suits the game.

    If agents care where they are, z should answer a move of the mean, or best responses overshoot wildly. If
    they care only where they are among the others, it should not. One step each way shows which it is.
    """
    agents = min(size.agents, (64 + 8 * diffusion.game.state_dim) * type_count(diffusion.game))
    noise = diffusion.draw(Size(agents, min(size.populations, 16)), seed_of(seed, "weights"))
    with torch.no_grad():
        paths = PathCosts(Trajectories(Ensemble(diffusion, noise), strategy)).paths
    # Untrained agents who choose their noise show nothing of their spread, so features keep the state's unit.
    if diffusion.hessian is None:
        paths.standardise(beyond=0)
    encoder = strategy.response.encoder
    assert isinstance(encoder, FixedEncoder)
    before, after = trial_step(noise)
    if not after <= before / 2:
        encoder.anchor(paths.passes["response"].input_statistics()[0][0])
        if not trial_step(noise)[1] < after:
            encoder.anchor(None)
    return not after <= _OVERSHOOT * before


@torch.no_grad()
def calibrate(
    diffusion: Diffusion, strategy: Strategy, architecture: Architecture, size: Size, seed: int
) -> None:
    """Regress the parts that change no choice, on one large fresh sample."""
    game = diffusion.game
    large = Size(size.agents, size.populations * _POPULATIONS)
    # Only a lump sum or a hedge needs so many.
    large = large if game.payment or game.rho > 0 else size.batch(diffusion.path_length)
    noise = diffusion.draw(large, seed_of(seed, "calibration"))
    unhedged = game.rho > 0 and not strategy.explicit
    if unhedged:
        strategy.hedge = NetworkBuilder(diffusion, architecture, seed).response(False).to(diffusion.like)
        strategy.hedge.encoder = copy.deepcopy(strategy.response.encoder)
    costs = simulated_costs(diffusion, strategy, noise, keep_features=("hedge",))
    strategy.shift = costs.shift.detach()
    if game.payment:
        # With Σ z·ΔW taken out, the sample's own noise barely enters the lump sum.
        types, left = costs.ensemble.types, -costs.accrued - costs.utility
        hedged = costs.certain_by_type(left) if costs.aversion else types.split(costs.hedged_cost())
        shortfalls = [own.mean() - excess for own, excess in zip(hedged, types.kappa_excess, strict=True)]
        strategy.shift = strategy.shift + costs.top_up(torch.stack(shortfalls) - game.kappa)[0]
    costs.paths.standardise(pin=True)
    if unhedged:
        _fit_hedge(costs)
    if not strategy.explicit:
        fit_initial_value(costs)


@torch.no_grad()
def fit_initial_value(costs: PathCosts) -> None:
    """Take from y0 the part of R that X₀ predicts."""
    ensemble, forward = costs.ensemble, costs.paths.passes["initial_value"]
    gram = shards.average(forward.moments(ensemble.members))[0].double()
    products = forward.features[0].transpose(0, 1) * costs.residual
    overlap = shards.average(products[..., : ensemble.members].mean(-1)).mean(1).double()
    ridge = torch.diag(1e-6 + 1e-5 * forward.network.hidden_mask())
    forward.network.weight[0, :, 0] -= torch.linalg.solve(gram + ridge, overlap)


def _fit_hedge(costs: PathCosts) -> None:
    """Take from R the part that is a sum of z⁰·ΔW⁰, by conjugate gradients on the least-squares problem."""
    forward, common = costs.paths.passes["hedge"], costs.ensemble.common_shocks
    assert common is not None
    network, features, shocks = forward.network, torch.stack(forward.features), common[:, :, 0]

    def gains(weight: Tensor) -> Tensor:
        exposure = torch.einsum("nfm,npm->npf", network.in_time(weight), shocks)
        total = (exposure[:, :, None] @ features).sum(0)[:, 0]
        return total - total.mean()

    def transposed(values: Tensor) -> Tensor:
        overlap = (features @ values[..., None])[..., 0] / values.numel()
        return torch.einsum("nk,npf,npm->kfm", network.basis, overlap, shocks)

    weight = torch.zeros_like(network.weight)
    left = costs.residual.mean() - costs.residual
    direction = descent = transposed(left)
    for _ in range(20):
        change = gains(direction)
        length = descent.square().sum() / change.square().mean().clamp_min(1e-30)
        weight, left = weight + length * direction, left - length * change
        previous, descent = descent, transposed(left)
        direction = descent + descent.square().sum() / previous.square().sum().clamp_min(1e-30) * direction
    network.weight.copy_(weight)
