"""Prices and stocks on tables. Neither takes a dimension of the grid.

A flow carries its prices, which are further unknowns of the equilibrium. Its stocks follow from it.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.control_problem import ControlProblem, Crowd, Policy
from stackelberg_mfg.bellman.agent.policy_iteration import gradients
from stackelberg_mfg.bellman.nodes.space import Space
from stackelberg_mfg.engine.price_scale import PriceScale
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.shared import Shared, excess_demand, next_stock

# Demand that responds less than this share of the usual is taken to respond that much.
_LEAST_SLOPE = 0.05


def with_shared(
    game: Any, space: Space, crowd: Crowd, policy: Policy, price: Tensor | None, start: Tensor | None
) -> Crowd:
    """The crowd with these prices (dates, ..., 1, goods), and with the stocks that it makes of `start`."""
    x = space.x[None, None]
    stocks, shared = [start], Shared(price)
    if start is not None:
        times = (torch.arange(game.time_steps, dtype=torch.float64) * game.dt).view(-1, 1, 1, 1, 1)
        for date, t in enumerate(times):
            dates = slice(date, date + 1)
            mu = crowd(dates, True)._sharing(None if price is None else price[dates], stocks[-1])
            stocks.append(next_stock(game, t, mu, policy(dates, t, x, mu)))
        shared = Shared(price, torch.cat(stocks))  # type: ignore[arg-type]

    def sharing(dates: slice, with_controls: bool) -> Population:
        return shared.seen(crowd(dates, with_controls), dates, with_controls)

    return sharing


def shared_by(facing: ControlProblem) -> Shared:
    running, whole = facing.crowd(slice(0, facing.dates), True), facing.crowd(slice(None), False)
    return Shared(running._price, whole._stock)


class TableMarket:
    """Prices and excess demands are shaped (dates, 1, 1, goods)."""

    def __init__(self, game: Any) -> None:
        self.game = game
        self.scale: PriceScale = game.engine().market.scale
        self.usual_price = self.scale.origin.expand(game.time_steps, 1, 1, -1)
        self.volume = self.scale.volume

    @property
    def unit(self) -> Tensor:
        return self.volume / self.scale.slope.abs()

    @torch.no_grad()
    def measure_volume(self, facing: ControlProblem, typical: Tensor, mass: Tensor) -> None:
        """As what a unit of control buys, and what agents in different states do."""
        own = self._demands(facing, typical[None]).nan_to_num(0, 0, 0)
        weights = mass[:-1, ..., None].abs()
        spread = (weights * (own - (weights * own[:, :1]).sum(2, keepdim=True)).abs()).sum(2).amax(1).mean(0)
        volume = spread + (self.scale.slope * self.scale.origin).abs() / 32
        self.volume = volume.where(volume > 0, self.volume)

    def excess(self, facing: ControlProblem, controls: Tensor, occupation: Tensor) -> Tensor:
        return (occupation[..., None] * self._demands(facing, controls)).sum((1, 2), keepdim=True)

    def is_flat(self, slopes: Tensor) -> Tensor:
        """Demand that slopes the wrong way counts as flat, so that such a price is found to be unstable."""
        return slopes / self.scale.slope < _LEAST_SLOPE

    def inverse_slopes(self, excess: Tensor, price: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of each date's Jacobian of `excess` in `price`, and the Jacobian's diagonal."""
        goods = torch.eye(excess.shape[-1], dtype=excess.dtype)
        rows = [gradients([excess], [price], [good.expand_as(excess)], False)[0] for good in goods]
        slopes, usual = torch.stack(rows, -2).nan_to_num(0, 0, 0), self.scale.slope
        own = slopes.diagonal(0, -2, -1)
        flat = self.is_flat(own)
        inverse = torch.linalg.inv_ex(slopes + torch.diag_embed((_LEAST_SLOPE * usual - own) * flat)).inverse
        return inverse.where(inverse.isfinite().all(-1, True).all(-2, True), torch.diag(1 / usual)), own

    def _demands(self, facing: ControlProblem, controls: Tensor) -> Tensor:
        def demand(t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
            own: Tensor = excess_demand(self.game, t, x, alpha, mu, lam).expand(*x.shape[:-1], -1)
            return own

        plain = replace(facing, broadcasts=False, picks=False)
        return plain._call(demand, controls, slice(0, facing.dates), 1)
