"""A game that discounts, as one that does not: every cost and the payment are in present value at time 0."""

import math
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.declarations import Clipped, declared
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.typed import typed
from stackelberg_mfg.equations.view import View


def payment_factor(game: Any) -> float:
    """What a unit paid at T costs the principal at time 0."""
    rates = declared(game, "discounting")
    return math.exp(-float(rates.principal) * game.T) if rates else 1.0


def agents_rates(game: Any) -> list[float]:
    """One for each type of agent."""
    games = view.agent_types.games() if (view := typed(game)) else [game]
    return [float(declared(one, "discounting").agents) for one in games]


def entropy_weights(game: Any) -> Tensor:
    """A discrete game's `entropy` on each date, shaped (dates, 1, 1): it is a cost like any other."""
    rates, dates = declared(game, "discounting"), torch.arange(game.time_steps, dtype=torch.float64)
    weights: Tensor = game.entropy * torch.exp(-(agents_rates(game)[0] if rates else 0.0) * dates)
    return weights[:, None, None]


class Discounted(View):
    def __init__(self, game: Any) -> None:
        super().__init__(game)
        self._rates, self._principal = agents_rates(game), float(declared(game, "discounting").principal)
        self._types = typed(game) if len(set(self._rates)) > 1 else None
        # With a payment, all types have one rate.
        self._agents_at_end, self._principal_at_end = math.exp(-self._rates[0] * game.T), payment_factor(game)
        if bounds := declared(game, "payment_bounds"):
            ends = (
                None if end is None else end * self._principal_at_end for end in (bounds.low, bounds.high)
            )
            self.payment_bounds = Clipped(*ends)

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
        return _discounted(self._game.running_cost(t, x, alpha, mu, lam), self._rate(x), t, x)

    def principal_running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
        return _discounted(self._game.principal_running_cost(t, x, alpha, mu, lam), self._principal, t, x)

    def terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Any:
        cost = self._game.terminal_cost(x, mu, lam)
        return _discounted(cost, self._rate(x), x.new_full((1,) * x.ndim, self._game.T), x)

    def principal_terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Any:
        return _times(self._game.principal_terminal_cost(x, mu, lam), self._principal_at_end)

    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Any:
        """The game's own minimises the Hamiltonian in current value."""
        return self._game.minimiser(t, x, p * torch.exp(self._rate(x) * t), mu, lam)

    def utility(self, xi: Tensor) -> Any:
        return _times(self._game.utility(xi / self._principal_at_end), self._agents_at_end)

    def inverse_utility(self, u: Tensor) -> Any:
        return _times(self._game.inverse_utility(u / self._agents_at_end), self._principal_at_end)

    def _rate(self, x: Tensor) -> Tensor | float:
        """Each agent's own."""
        if self._types is None:
            return self._rates[0]
        return torch.tensor(self._rates, dtype=x.dtype, device=x.device)[self._types.labels(x)][..., None]


def _discounted(cost: Any, rate: Tensor | float, t: Tensor, x: Tensor) -> Any:
    if not isinstance(cost, Tensor) or (isinstance(rate, float) and rate == 0):
        return cost
    factor = torch.exp(-rate * t)
    return cost * (factor if cost.ndim == x.ndim else factor[..., 0])


def _times(value: Any, factor: float) -> Any:
    """A faulty result is passed on as it is, for the checks to explain."""
    return value * factor if isinstance(value, Tensor) else value
