"""A constant σ. The rest of this engine works with the shocks σΔW and the costate p, so σ may be singular."""

import math
from functools import cached_property

import torch
from torch import Tensor

from stackelberg_mfg.equations.protocol import DiffusionEquations

# A direction has no noise if its own is below this share of the largest.
_NEGLIGIBLE = 1e-5


class Volatility:
    """A constant matrix, so the shocks of all dates are made at once, ahead of the loop over time.

    Where the volatility varies, it is the identity, and its shocks are the increments ΔW.
    """

    def __init__(self, game: DiffusionEquations, sigma: Tensor) -> None:
        self.sigma = sigma = _square(sigma)
        # What multiplies standard normals in one step: an agent's own, and the population's.
        self.own_step = sigma * math.sqrt((1 - game.rho**2) * game.dt)
        self.common_step = sigma * (game.rho * math.sqrt(game.dt))

    @cached_property
    def inverse_step(self) -> Tensor:
        """From an agent's own shock to its standard normals, of which it leaves out those without effect."""
        return pseudo_inverse(self.own_step)

    @cached_property
    def rank(self) -> int:
        return round(float((self.inverse_step @ self.own_step).trace()))

    def own_shocks(self, normals: Tensor) -> Tensor:
        """From (dates, populations, m, agents) to (dates, populations, agents, m)."""
        return (self.own_step * normals if len(self.own_step) == 1 else self.own_step @ normals).mT

    def per_variance(self, moves: Tensor) -> Tensor:
        """Moves (..., m), divided by the covariance of an agent's own shock where it has any."""
        return (self.inverse_step.T @ self.inverse_step @ moves.mT).mT

    def beyond_noise(self, moves: Tensor) -> Tensor:
        """The part of these moves that no shock could make."""
        return moves - moves @ (self.own_step @ self.inverse_step).T

    def common_shocks(self, normals: Tensor) -> Tensor:
        """From (dates, 1, m, populations) to (dates, populations, 1, m)."""
        return (self.common_step @ normals).permute(0, 3, 1, 2)

    def centred_products(self, own: Tensor, common: Tensor | None) -> Tensor:
        """The products of all pairs of these shocks' components, less their means, along the last axis."""
        shocks, step = own, self.own_step
        if common is not None:
            shocks, step = (
                torch.cat([own, common.expand_as(own)], -1),
                torch.block_diag(step, self.common_step),
            )
        a, b = torch.triu_indices(len(step), len(step), device=step.device)
        return (shocks.mT[..., a, :] * shocks.mT[..., b, :]).mT - (step @ step.T)[a, b]


def pseudo_inverse(sigma: Tensor) -> Tensor:
    """Of matrices (..., m, d). Each row is measured by its own size, so that no unit makes it negligible."""
    sizes = sigma.double().norm(dim=-1, keepdim=True)
    sizes = sizes.where(sizes > 0, 1)
    inverse: Tensor = torch.linalg.pinv(sigma.double() / sizes, rtol=_NEGLIGIBLE) / sizes.mT
    return inverse.to(sigma)


def _square(sigma: Tensor) -> Tensor:
    """A square matrix whose shocks have the same law."""
    m, noises = sigma.shape
    return torch.nn.functional.pad(sigma, (0, m - noises)) if noises <= m else torch.linalg.qr(sigma.T).R.T
