"""σ as `volatility` gives it, for each agent. Independent components are not made into a matrix."""

from typing import NamedTuple

import torch
from torch import Tensor


class Sigma(NamedTuple):
    """`values` are shaped (..., m) if the components are `independent`, and otherwise (..., m, d)."""

    values: Tensor
    independent: bool

    @classmethod
    def of(cls, written: Tensor, x: Tensor) -> "Sigma":
        independent = written.ndim <= x.ndim
        return cls(written.expand_as(x) if independent else written.expand(*x.shape, -1), independent)

    def scaled(self, factor: float) -> "Sigma":
        return self._replace(values=self.values * factor)

    def times(self, increments: Tensor) -> Tensor:
        return (
            self.values * increments if self.independent else (self.values * increments[..., None, :]).sum(-1)
        )

    def matrix(self) -> Tensor:
        return torch.diag_embed(self.values) if self.independent else self.values

    def variances(self) -> Tensor:
        return self.values.square() if self.independent else self.values.square().sum(-1)

    def per_variance(self, moves: Tensor, ridge: Tensor) -> Tensor:
        """(σσᵀ + ridge)⁻¹ moves."""
        if self.independent:
            return moves / (self.variances() + ridge)
        solved: Tensor = torch.linalg.solve_ex(
            self.values @ self.values.mT + torch.diag(ridge), moves[..., None]
        )[0]
        return solved[..., 0]
