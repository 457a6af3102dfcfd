"""What all agents share and each takes as given: prices that clear markets, and stocks.

They travel with the population. In every engine they are in the user's units, and in double precision.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.equations.declarations import declares
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.view import View, as_written, name_of
from stackelberg_mfg.errors import InputError

_MOST_GOODS = 64


class Shared(NamedTuple):
    """Paths (dates, ..., 1, k): prices before T, and stocks up to T. None where the game has none."""

    price: Tensor | None = None
    stock: Tensor | None = None

    @classmethod
    def stacked(cls, prices: Sequence[Any], stocks: Sequence[Any]) -> "Shared":
        return cls(*(None if rows[0] is None else torch.stack(tuple(rows)) for rows in (prices, stocks)))

    def detached(self) -> "Shared":
        return self.map(Tensor.detach)

    def of_first_population(self) -> "Shared":
        return self.map(lambda path: path[:, :1])

    def map(self, function: Callable[[Tensor], Tensor]) -> "Shared":
        return Shared(*(None if path is None else function(path) for path in self))

    def running(self, mu: Population, dates: Any = slice(None)) -> Population:
        """The population of these dates before T, with their prices and stocks."""
        price, stock = self
        return mu._sharing(
            None if price is None else price[dates], None if stock is None else stock[:-1][dates]
        )

    def before_trade(self, mu: Population, dates: Any = -1) -> Population:
        """With the stocks alone, as policies see it, and as it is at T."""
        return mu._sharing(None, None if self.stock is None else self.stock[dates])

    def seen(self, mu: Population, dates: slice, trading: bool) -> Population:
        return self.running(mu, dates) if trading else self.before_trade(mu, dates)


def has_market(game: Any) -> bool:
    return declares(game, "excess_demand")


def has_stock(game: Any) -> bool:
    return declares(game, "stock_drift") and declares(game, "initial_stock")


class SeeingStock(View):
    """The stock is part of the population's state, so whatever reads its statistics must read it too."""

    def statistics(self, mu: Population) -> Any:
        own = self._game.statistics(mu)
        if not isinstance(own, Tensor) or own.ndim != mu.stock.ndim:
            return own
        return torch.cat([own, mu.stock.expand(*own.shape[:-1], -1)], -1)


def excess_demand(game: Any, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
    """Shaped (..., agents or 1, goods). One good may be written without the last axis, like a cost."""
    return _with_last_axis(game.excess_demand(t, x, alpha, mu, lam), x.ndim)


def stock_drift(game: Any, t: Tensor, mu: Population, lam: Tensor) -> Any:
    """Shaped (..., 1, stocks). Under a policy that differs among agents, it is averaged over them."""
    drift = _with_last_axis(game.stock_drift(t, mu, lam), mu._all_states.ndim)
    by_agent = isinstance(drift, Tensor) and drift.shape[-2:-1] == lam.shape[-2:-1] != (1,)
    return mu._average(mu._of_members(drift)) if by_agent else drift


def next_stock(game: Any, t: Tensor, mu: Population, lam: Tensor) -> Tensor | None:
    return None if mu._stock is None else torch.add(mu._stock, stock_drift(game, t, mu, lam), alpha=game.dt)


def initial_stock(game: Any, like: Tensor) -> Tensor | None:
    """Shaped (..., 1, stocks), for states (..., agents, components)."""
    if not has_stock(game):
        return None
    written = game.initial_stock()
    with suppress(TypeError, ValueError, RuntimeError):
        stock = torch.as_tensor(written, dtype=torch.float64, device=like.device)
        if stock.ndim <= 1 and stock.numel() and stock.isfinite().all():
            return stock.view(-1).expand(*like.shape[:-2], 1, -1)
    raise InputError(
        f"{name_of(game)}.initial_stock must return a finite number, or a list with one a stock, "
        f"got {written!r}."
    )


def rough_stock(game: Any, t: Tensor, mu: Population, lam: Tensor) -> Tensor:
    """About where the stock would be at t, if the population and the policy stayed as they are.

    It takes two steps, and lets the rest shrink as the second did.
    """
    start, dt = initial_stock(game, mu._all_states), as_written(game).dt
    assert start is not None
    first = stock_drift(game, t, mu._sharing(mu._price, start), lam).double()
    second = stock_drift(game, t, mu._sharing(mu._price, start + first * dt), lam).double()
    ratio, steps = (second / first).detach().nan_to_num(1).clamp(0, 1 - 1e-9), t.double() / dt
    later = (1 - ratio ** (steps - 1).clamp_min(0)) / (1 - ratio)
    stock: Tensor = start + (first * steps.clamp_max(1) + second * later) * dt
    return stock.where(stock.isfinite(), start)


def count_goods(game: Any, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> int:
    """The number of prices for which `excess_demand` gives as many columns."""

    def columns(goods: int) -> int:
        price = x.new_ones(*x.shape[:-2], 1, goods, dtype=torch.float64)
        demand = excess_demand(game, t, x, alpha, mu._sharing(price, mu._stock), lam)
        return demand.shape[-1] if isinstance(demand, Tensor) and demand.ndim == x.ndim else 1

    # Equations that pick their prices by index take any number that is large enough.
    with suppress(Exception):
        if 0 < (goods := columns(_MOST_GOODS + 1)) <= _MOST_GOODS:
            return goods
    for goods in range(1, _MOST_GOODS + 1):
        with suppress(Exception):
            if columns(goods) == goods:
                return goods
    return 1


def at_start(game: Any, x: Tensor, mu: Population, lam: Tensor) -> Population:
    """With the initial stock and prices of one, for a first call of the equations."""
    mu = mu._sharing(None, initial_stock(game, x))
    if not has_market(game):
        return mu
    t, alpha = x.new_zeros((1,) * x.ndim), x.new_zeros(*x.shape[:-1], game.control_dim)
    goods = count_goods(game, t, x, alpha, mu._with_controls(alpha), lam)
    return mu._sharing(x.new_ones(*x.shape[:-2], 1, goods, dtype=torch.float64), mu._stock)


def _with_last_axis(result: Any, axes: int) -> Any:
    return result[..., None] if isinstance(result, Tensor) and result.ndim == axes - 1 else result
