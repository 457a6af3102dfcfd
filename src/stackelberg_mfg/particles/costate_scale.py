"""From a network's outputs to p and any Γ.

A saver's control is a power of p, and an investor's divides by Γ. Both must keep their sign, and be right to
within a share of themselves, however small they get. So such entries are exponentials of the outputs.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.bounds import Bounds, reflected
from stackelberg_mfg.equations.hamiltonian import Hamiltonian, derivative, per_agent
from stackelberg_mfg.particles.trial_runs import Arguments

# In the exponent, so that an agent far from all others has a finite costate.
_MOST_GROWTH = 15
# Below this share of its level, an entry's error counts as it is, and no longer as a share of the entry.
_LEAST_SHARE = 0.2


class CostateScale(NamedTuple):
    """An entry is `level` + `slope` × output or, if `signed` is one, the exponential with that value and
    slope at zero. Slopes give all outputs p's size. A strategy stores all three with its weights."""

    level: Tensor
    slope: Tensor
    signed: Tensor

    def costate(self, outputs: Tensor) -> Tensor:
        change, signed = self.slope * outputs, self.signed > 0
        growth = (change / self._divisor()).where(signed, 0).clamp(-_MOST_GROWTH, _MOST_GROWTH).exp()
        return torch.where(signed, self.level * growth, self.level + change)

    def outputs(self, costate: Tensor) -> Tensor:
        """The inverse of `costate`."""
        change = torch.where(
            self.signed > 0, self.level * (costate / self._divisor()).log(), costate - self.level
        )
        return change / self.slope

    def derivative(self, costate: Tensor) -> Tensor:
        """Of each entry in its output."""
        return self.slope * (costate / self._divisor()).where(self.signed > 0, 1)

    def per_output(self, values: Tensor, costate: Tensor) -> Tensor:
        """Changes of the costate, as changes of the outputs."""
        return values / self.derivative(costate).maximum(_LEAST_SHARE * self.slope)

    def _divisor(self) -> Tensor:
        return self.level.where(self.signed > 0, 1)


def costate_scale_of(strategy: Strategy) -> CostateScale | None:
    return None if strategy.costate_scale is None else CostateScale(*strategy.costate_scale)


@torch.enable_grad()
def signed_slopes(
    hamiltonian: Hamiltonian, arguments: Arguments, unit: Tensor, walls: Bounds | None
) -> Tensor:
    """The terminal cost's usual slope in each component in which both costs are monotone, and else zero."""
    game, (t, start, alpha, mu, lam), slopes = hamiltonian.game, arguments, []
    for shift in (0, -4, -1, 1, 4):
        x = reflected(start + shift * unit, walls).requires_grad_()
        costs = game.terminal_cost(x, mu, lam), game.running_cost(t, x, alpha, mu, lam)
        slopes.append(
            torch.stack([derivative(per_agent(cost, x), x, graph=False).flatten(0, -2) for cost in costs])
        )
    usual, (terminal, running) = slopes[0][0].nanmedian(0).values, torch.cat(slopes, 1)
    return usual.where(usual.isfinite() & ~((terminal * usual <= 0) | (running * usual < 0)).any(0), 0)


def is_insatiable(hamiltonian: Hamiltonian, arguments: Arguments) -> bool:
    """Whether some control's running cost falls all the way to an end of its range, as consumption's does."""
    t, x, alpha, mu, lam = arguments
    low, high = hamiltonian.bounds or (hamiltonian.neutral - torch.inf, hamiltonian.neutral + torch.inf)
    slopes = []
    with torch.enable_grad():
        for end in (low, high):
            own = torch.lerp(alpha, end.clamp(alpha - 1e3, alpha + 1e3), 0.99).detach().requires_grad_()
            slopes.append(
                derivative(per_agent(hamiltonian.game.running_cost(t, x, own, mu, lam), x), own, graph=False)
            )
    return bool((slopes[0] * slopes[1] > 0).flatten(0, -2).all(0).any())
