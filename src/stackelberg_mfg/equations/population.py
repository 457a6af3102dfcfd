"""The population's law μ, as a game's equations see it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.density import kernel_average
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.numerics import shards


class ControlsUnknown(InputError):
    """The law of the controls was read where there is none."""


class Population:
    """Statistics and particles of μ. Statistics keep an agent axis of length one, so they broadcast with x.

    Only the first `members` agents count: the rest are copies, who face the population without moving it.
    `last_step` gives the mean and the volatility of the normal step that led to these states.
    """

    _price: Tensor | None = None
    _stock: Tensor | None = None

    def __init__(
        self,
        states: Tensor,
        controls: Tensor | None = None,
        *,
        members: int | None = None,
        last_step: Callable[[], tuple[Tensor, Tensor]] | None = None,
    ) -> None:
        self._all_states, self._all_controls = states, controls
        self._members, self._last_step = members, last_step

    @cached_property
    def mean(self) -> Tensor:
        """X̄, shaped (..., 1, m). In a finite game, the shares of the states."""
        return self._average(self._states)

    @cached_property
    def variance(self) -> Tensor:
        """The variance of each component of the state, shaped (..., 1, m)."""
        return self._average((self._states - self.mean) ** 2)

    @cached_property
    def control_mean(self) -> Tensor:
        """ᾱ, shaped (..., 1, control_dim)."""
        return self._average(self._controls)

    @property
    def price(self) -> Tensor:
        """The prices that clear the markets on this date, shaped (..., 1, goods)."""
        if self._price is None:
            raise InputError(
                "There is no mu.price here. A game declares a market by the method excess_demand(self, t, x, "
                "alpha, mu, lam). Prices then exist on the dates before T, and are set after the policy: so "
                "terminal costs, policies and `statistics` cannot read them."
            )
        return self._price.to(self._all_states.dtype)

    @property
    def stock(self) -> Tensor:
        """The stocks that all share, shaped (..., 1, stocks)."""
        if self._stock is None:
            raise InputError(
                "There is no mu.stock here. A game declares a shared stock by the two methods "
                "initial_stock(self) and stock_drift(self, t, mu, lam)."
            )
        return self._stock.to(self._all_states.dtype)

    @cached_property
    def states(self) -> Tensor:
        """Every member's state, shaped (..., N, m)."""
        return shards.gather(self._states)

    @property
    def controls(self) -> Tensor:
        """Every member's control, shaped (..., N, control_dim)."""
        return shards.gather(self._controls)

    @property
    def weights(self) -> Tensor:
        """The share of the population that each of `states` stands for, shaped (..., N, 1)."""
        return torch.full_like(self.states[..., :1], 1 / self.states.shape[-2])

    def average(self, values: Tensor) -> Tensor:
        """The mean of values (..., N, k) that belong to `states` and `controls`, shaped (..., 1, k)."""
        return values.mean(-2, keepdim=True)

    def expect(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """∫ function dμ, shaped (..., 1, k), for a function from states (..., N, m) to (..., N, k)."""
        values = function(self._states)
        if values.shape[:-1] != self._states.shape[:-1]:
            raise InputError(
                "The function given to mu.expect must keep the last axis: write y[..., :1] for y[..., 0], "
                "or sum with keepdim=True."
            )
        return self._average(values)

    def of_type(self, type: int | str) -> "Population":
        """The law among the agents of one type, given by its number or its name."""
        raise InputError("mu.of_type needs types of agent: declare types = Types(shares, by_type=...).")

    def density(self, x: Tensor, bandwidth: Any, components: Any = None) -> Tensor:
        """The population's density at x, smoothed by a Gaussian kernel, shaped (..., agents, 1).

        `bandwidth` is the kernel's standard deviation, or one for each of the `components` that count.
        """
        chosen = slice(None) if components is None else torch.as_tensor(components).view(-1).tolist()
        points, sample = x[..., chosen], self.states[..., chosen]
        width = torch.as_tensor(bandwidth, dtype=x.dtype, device=x.device)
        if width.shape not in [(), (1,), points.shape[-1:]] or not (width > 0).all():
            raise InputError(f"mu.density needs a positive bandwidth, or one a component, got {bandwidth}.")
        width = width.expand(points.shape[-1])
        return kernel_average(points / width, sample / width, self.weights) / width.prod()

    def share_below(self, level: Any, weights: Any = 1.0) -> Tensor:
        """P(Σ weights·X < level), shaped (..., 1, 1), with a gradient.

        An indicator has no gradient. This integrates the last step's noise exactly instead, which is
        smooth and adds no bias.
        """
        weights = self._combination(weights)
        if self._last_step is None:
            return self._average((self._states @ weights < level).to(weights))
        return self._average(self._chance_below(level, weights, *self._last_step()))

    def _combination(self, weights: Any) -> Tensor:
        return torch.as_tensor(weights).to(self._states).expand(self._states.shape[-1])[:, None]

    def _chance_below(self, level: Any, weights: Tensor, centre: Tensor, volatility: Tensor) -> Tensor:
        """For each member."""
        chance: Tensor = torch.special.ndtr(self._margin(level, weights, centre, volatility, self._members))
        return chance

    def _margin(
        self, level: Any, weights: Tensor, centre: Tensor, volatility: Tensor, rows: int | None
    ) -> Tensor:
        """How far the first rows are below the level, in deviations of the last step.

        `volatility` is one matrix for all, or has an agent axis.
        """
        spread = (volatility.mT @ weights).norm(dim=-2, keepdim=True).clamp_min(1e-12)
        if volatility.ndim > centre.ndim:
            spread = spread[..., :rows, :, 0]
        margin: Tensor = (level - centre[..., :rows, :] @ weights) / spread
        return margin

    def _with_controls(self, controls: Tensor | None) -> "Population":
        """The same states, whose statistics are not computed again, with these controls."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__, _all_controls=controls)
        other.__dict__.pop("control_mean", None)
        return other

    def _sharing(self, price: Tensor | None, stock: Tensor | None) -> "Population":
        """The same, with these prices and stocks."""
        if price is self._price and stock is self._stock:
            return self
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__, _price=price, _stock=stock)
        return other

    def _expanded(self, leading: tuple[int, ...]) -> "Population":
        """The same, with these axes in front of (agent, component)."""
        other = object.__new__(type(self))
        for name, value in vars(self).items():
            is_table = isinstance(value, Tensor) and value.ndim > 2
            other.__dict__[name] = value.expand(*leading, -1, -1) if is_table else value
        return other

    @cached_property
    def _states(self) -> Tensor:
        return self._of_members(self._all_states)

    @property
    def _controls(self) -> Tensor:
        if self._all_controls is None:
            raise ControlsUnknown("Only drifts, rates and running costs can read the population's controls.")
        return self._of_members(self._all_controls)

    def _of_members(self, values: Tensor) -> Tensor:
        return values if self._members in (None, values.shape[-2]) else values.narrow(-2, 0, self._members)

    def _average(self, values: Tensor) -> Tensor:
        """The mean over this rank's members, and then over the ranks."""
        return shards.average(values.mean(-2, keepdim=True))


class WeightedPopulation(Population):
    """A law on a table: one agent for each node, who stands for that node's share."""

    def __init__(self, states: Tensor, controls: Tensor | None, weights: Tensor) -> None:
        super().__init__(states, controls)
        self._weights = weights

    @cached_property
    def states(self) -> Tensor:
        return self._states

    @property
    def controls(self) -> Tensor:
        return self._controls

    @property
    def weights(self) -> Tensor:
        return self._weights

    def average(self, values: Tensor) -> Tensor:
        return (self._weights * values).sum(-2, keepdim=True)

    _average = average


class StateShares(WeightedPopulation):
    """A finite game's law. Its states are indicator vectors, so their mean is the weights."""

    @cached_property
    def mean(self) -> Tensor:
        return self._weights.mT
