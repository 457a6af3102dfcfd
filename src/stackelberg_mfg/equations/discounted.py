"""A game that discounts, as one that does not: every cost and the payment are in present value at time 0."""

import math
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.declarations import Clipped, declared
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.view import View


def payment_factor(game: Any) -> float:
    """What a unit paid at T costs the principal at time 0."""
    rates = declared(game, "discounting")
    return math.exp(-float(rates.principal) * game.T) if rates else 1.0


def entropy_weights(game: Any) -> Tensor:
    """A discrete game's `entropy` on each date, shaped (dates, 1, 1): it is a cost like any other."""
    rates, dates = declared(game, "discounting"), torch.arange(game.time_steps, dtype=torch.float64)
    weights: Tensor = game.entropy * torch.exp(-(float(rates.agents) if rates else 0.0) * dates)
    return weights[:, None, None]


class Discounted(View):
    def __init__(self, game: Any) -> None:
        super().__init__(game)
        rates = declared(game, "discounting")
        self._agents, self._principal = float(rates.agents), float(rates.principal)
        self._agents_at_end, self._principal_at_end = math.exp(-self._agents * game.T), payment_factor(game)
        if bounds := declared(game, "payment_bounds"):
            ends = (
                None if end is None else end * self._principal_at_end for end in (bounds.low, bounds.high)
            )
            self.payment_bounds = Clipped(*ends)

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
        return _discounted(self._game.running_cost(t, x, alpha, mu, lam), self._agents, t, x)

    def principal_running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
        return _discounted(self._game.principal_running_cost(t, x, alpha, mu, lam), self._principal, t, x)

    def terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Any:
        return _times(self._game.terminal_cost(x, mu, lam), self._agents_at_end)

    def principal_terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Any:
        return _times(self._game.principal_terminal_cost(x, mu, lam), self._principal_at_end)

    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Any:
        """The game's own minimises the Hamiltonian in current value."""
        return self._game.minimiser(t, x, p * torch.exp(self._agents * t), mu, lam)

    def utility(self, xi: Tensor) -> Any:
        return _times(self._game.utility(xi / self._principal_at_end), self._agents_at_end)

    def inverse_utility(self, u: Tensor) -> Any:
        return _times(self._game.inverse_utility(u / self._agents_at_end), self._principal_at_end)


def _discounted(cost: Any, rate: float, t: Tensor, x: Tensor) -> Any:
    if not isinstance(cost, Tensor) or rate == 0:
        return cost
    factor = torch.exp(-rate * t)
    return cost * (factor if cost.ndim == x.ndim else factor[..., 0])


def _times(value: Any, factor: float) -> Any:
    """A faulty result is passed on as it is, for the checks to explain."""
    return value * factor if isinstance(value, Tensor) else value
