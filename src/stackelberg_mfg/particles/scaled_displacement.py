"""The displacements that test a costate with a `CostateScale`.

For Γ, copies are displaced along their own shocks, which changes their noise and not their drift. By Stein's
identity, what that does to their cost is the value's curvature. Any error in p enters as noise, magnified by
one over the shock.
"""

import torch
from torch import Tensor

from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.costate_scale import CostateScale
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.euler import Step

# A noise is faint if by T it spreads the state by less than this share of its unit. It shows little of Γ.
_FAINT_NOISE = 0.1
# As a multiple of the mean. The features fit badly for agents so far out, who therefore count for less.
_HIGH_LEVERAGE = 4
_RIDGE = 1e-4


def scaled_displacement(
    diffusion: Diffusion, scale: CostateScale, step: Step, psi: Tensor, tested: Tensor
) -> Tensor:
    """From ψ, which is shaped like the costate. `tested` (agents, 1) marks who is displaced."""
    m, hessian, sigma = step.x.shape[-1], diffusion.hessian, step.shock.sigma
    psi, features = scale.per_output(psi, step.costate), step.features.detach()
    own = features * tested.mT
    leverage = (features * (_inverse_gram(own, features) @ features)).sum(1)[..., None]
    usual = shards.average((leverage * tested).mean()) / shards.average(tested.mean())
    weights = 1 / (1 + (leverage / (_HIGH_LEVERAGE * usual)) ** 2)
    # Far out a signed p is small, and its displacement would be huge.
    delta = psi[..., :m] * weights ** (scale.signed[:m] / 2)
    if hessian is None or sigma is None:
        return delta

    faint = (_FAINT_NOISE * diffusion.unit) ** 2 / diffusion.game.T
    moves = hessian.displacement(psi[..., m:], sigma.per_variance(step.shock.own, faint) / diffusion.dt)
    # The moves have mean zero, so what the features predict of them is chance.
    own = own * weights.mT
    chance = _inverse_gram(own, features) @ shards.average((own @ moves).mean(0))
    return delta + weights * (moves - features.mT @ chance)


def _inverse_gram(weighted: Tensor, features: Tensor) -> Tensor:
    gram = shards.average((weighted @ features.mT).mean(0)).double()
    inverse: Tensor = torch.linalg.inv_ex(gram + _RIDGE * gram[0, 0] * torch.eye(len(gram)).to(gram)).inverse
    return inverse.to(features)
