"""From a network's outputs to Γ. They are of p's size, so that one metric serves both, and start at zero."""

from typing import NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.engine.strategy import Strategy

# In the exponent, so that an agent far from all others has a finite Γ.
_MOST_GROWTH = 15


class HessianScale(NamedTuple):
    """Γ is `level` + `slope` × output. An entry that must be `positive`, as an investor's, is an exponential
    with that value and slope at zero. A strategy stores the three, as its weights depend on them."""

    level: Tensor
    slope: Tensor
    positive: Tensor

    def costate(self, outputs: Tensor) -> Tensor:
        """p, followed by Γ."""
        p, own = self._parts(outputs)
        change, positive = self.slope * own, self.positive > 0
        growth = (change / self._divisor()).where(positive, 0).clamp(-_MOST_GROWTH, _MOST_GROWTH).exp()
        return torch.cat([p, torch.where(positive, self.level * growth, self.level + change)], -1)

    def outputs(self, costate: Tensor) -> Tensor:
        """The inverse of `costate`."""
        (p, gamma), positive = self._parts(costate), self.positive > 0
        change = torch.where(positive, self.level * (gamma / self._divisor()).log(), gamma - self.level)
        return torch.cat([p, change / self.slope], -1)

    def derivative(self, costate: Tensor) -> Tensor:
        """Of Γ in the outputs."""
        return self.slope * (self._parts(costate)[1] / self._divisor()).where(self.positive > 0, 1)

    def _divisor(self) -> Tensor:
        return self.level.where(self.positive > 0, 1)

    def _parts(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return values[..., : -len(self.level)], values[..., -len(self.level) :]


def hessian_scale_of(strategy: Strategy) -> HessianScale | None:
    return None if strategy.hessian_scale is None else HessianScale(*strategy.hessian_scale)
