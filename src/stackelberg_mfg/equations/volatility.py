"""σ as a matrix with a row for each component and a column for each noise, however a game wrote it."""

from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.population import Population


def constant_volatility(game: Any, like: Tensor) -> Tensor:
    """`sigma`, shaped (m, d). It plays no part in a game that declares `volatility`."""
    sigma = torch.as_tensor(game.sigma, dtype=like.dtype, device=like.device)
    return sigma if sigma.ndim == 2 else torch.diag(sigma.expand(game.state_dim))


def volatility_at(game: Any, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
    """`volatility`, shaped (..., m, d). The axes in front need only broadcast with those of x."""
    sigma: Tensor = game.volatility(t, x, alpha, mu, lam)
    return sigma if sigma.ndim > x.ndim else torch.diag_embed(sigma.expand(*sigma.shape[:-1], x.shape[-1]))
