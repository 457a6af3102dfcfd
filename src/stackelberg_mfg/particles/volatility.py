"""σ. No other file of this engine reads it: they all work with the shocks σΔW, and with p = σ⁻ᵀz."""

import math

import torch
from torch import Tensor

from stackelberg_mfg.equations.protocol import DiffusionEquations


class Volatility:
    """A constant matrix, so the shocks of all dates are made at once, ahead of the loop over time."""

    def __init__(self, game: DiffusionEquations, like: Tensor) -> None:
        sigma = torch.as_tensor(game.sigma, dtype=like.dtype, device=like.device)
        sigma = sigma if sigma.ndim == 2 else torch.diag(sigma.expand(game.state_dim))
        # What multiplies standard normals in one step: an agent's own, and the population's.
        self.own_step = sigma * math.sqrt((1 - game.rho**2) * game.dt)
        self.common_step = sigma * (game.rho * math.sqrt(game.dt))
        # The variance that noise alone would give each component by T.
        self.final_variance = sigma.square().sum(1) * game.T

    def own_shocks(self, normals: Tensor) -> Tensor:
        """From (dates, populations, m, agents) to (dates, populations, agents, m)."""
        return (self.own_step * normals if len(self.own_step) == 1 else self.own_step @ normals).mT

    def per_variance(self, moves: Tensor) -> Tensor:
        """Moves (..., m), divided by the covariance of an agent's own shock."""
        return (torch.linalg.inv(self.own_step @ self.own_step.T) @ moves.mT).mT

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
