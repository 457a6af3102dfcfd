"""The markets of one date: the prices at which agents with a given costate buy as much as is sold."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.engine.price_scale import PriceScale
from stackelberg_mfg.equations.hamiltonian import derivative
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.shared import excess_demand
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.numerics.clearing import Demand, clearing_price

# Every agent's control against a population, from a guess.
Respond = Callable[[Population, Tensor | None], Tensor]


class Market:
    def __init__(self, game: Any, scale: PriceScale) -> None:
        self.game, self.scale = game, scale

    def cleared(
        self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor, respond: Respond, last: Population
    ) -> Population:
        """μ with its prices, and nearly its controls. The search starts from those of `last`.

        A costate early in training may let no price clear. So that is no error, and the score reports it.
        """
        scale, alpha, differentiable = self.scale, last._all_controls, torch.is_grad_enabled()
        rounding = torch.finfo(x.dtype).eps

        @torch.enable_grad()
        def demand(price: Tensor) -> Demand:
            nonlocal alpha
            # Hanging the price on p lets autograd stop here, where it would otherwise walk all earlier dates.
            hook = 0 * p[..., 0, :1] if p.requires_grad else price.new_zeros(1).requires_grad_()
            trial = price + hook
            priced = mu._sharing(trial[..., None, :], mu._stock)
            own = respond(priced, alpha)
            excess, volume = self._excess_and_volume(t, x, own, priced._with_controls(own), lam)
            alpha = own.detach().nan_to_num(0, 0, 0)
            rows = [derivative(good, trial, graph=False) for good in excess.unbind(-1)]
            slopes = shards.average(torch.stack(rows, -2))
            lost_digits = 4 * rounding * (slopes.abs() * price.abs()[..., None, :]).sum(-1).nan_to_num(0, 0)
            tolerance = rounding**0.6 * volume + lost_digits.minimum(volume)
            return Demand(price, excess if differentiable else excess.detach(), slopes, tolerance)

        price = clearing_price(demand, self.first_guess(x, last), scale.slope, scale.unit)
        assert alpha is not None
        return mu._sharing(price[..., None, :], mu._stock)._with_controls(alpha)

    def first_guess(self, x: Tensor, last: Population) -> Tensor:
        if last._price is None:
            return self.scale.origin.expand(*x.shape[:-2], -1)
        return last._price.detach()[..., 0, :]

    @torch.no_grad()
    def imbalance(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> float:
        """The largest excess demand, as a share of what is traded."""
        excess, volume = self._excess_and_volume(t, x, alpha, mu, lam)
        return float((excess / volume).abs().max())

    def _excess_and_volume(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Agents who are all alike trade nothing, so the volume includes a little of what they might."""
        own = mu._of_members(excess_demand(self.game, t, x, alpha, mu, lam).expand(*x.shape[:-1], -1))
        excess, volume = (mu._average(values)[..., 0, :].double() for values in (own, own.detach().abs()))
        return excess, volume.nan_to_num(0, 0) + self.scale.volume / 10
