"""Γ's equation: copies are displaced along their own shocks, which changes their noise and not their drift.

By Stein's identity, what that does to their cost is the value's curvature. Any error in p enters as noise,
magnified by one over the shock, so most of this file is about taking that out.
"""

import torch
from torch import Tensor

from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.euler import Step

# A noise is faint if by T it spreads the state by less than this share of its unit. It shows little of Γ.
_FAINT_NOISE = 0.1
# As a multiple of the mean. The features fit p badly for agents so far out, who therefore count for less.
_HIGH_LEVERAGE = 4
_RIDGE = 1e-4


def along_shock(diffusion: Diffusion, step: Step, psi: Tensor, tested: Tensor) -> Tensor:
    """Displacements that change each step's covariance by ψ. `tested` (agents, 1) marks who takes them."""
    hessian, sigma = diffusion.hessian, step.shock.sigma
    assert hessian is not None
    assert sigma is not None
    faint = (_FAINT_NOISE * diffusion.unit) ** 2 / diffusion.game.T
    moves = hessian.displacement(psi, sigma.per_variance(step.shock.own, faint) / diffusion.dt)

    features = step.features.detach()
    own = features * tested.mT
    leverage = (features * (_inverse_gram(own, features) @ features)).sum(1)[..., None]
    usual = shards.average((leverage * tested).mean()) / shards.average(tested.mean())
    weights = 1 / (1 + (leverage / (_HIGH_LEVERAGE * usual)) ** 2)
    # The moves have mean zero, so what the features predict of them is chance.
    own = own * weights.mT
    chance = _inverse_gram(own, features) @ shards.average((own @ moves).mean(0))
    return weights * (moves - features.mT @ chance)


def _inverse_gram(weighted: Tensor, features: Tensor) -> Tensor:
    gram = shards.average((weighted @ features.mT).mean(0)).double()
    inverse: Tensor = torch.linalg.inv_ex(gram + _RIDGE * gram[0, 0] * torch.eye(len(gram)).to(gram)).inverse
    return inverse.to(features)
