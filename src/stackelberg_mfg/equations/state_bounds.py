"""Bounds on the state, and what it means to be absorbed by one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from stackelberg_mfg.equations.bounds import as_bounds
from stackelberg_mfg.equations.declarations import Absorbing, declared
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.signatures import SIGNATURES
from stackelberg_mfg.equations.view import View, as_written

_STOPPED = ("drift", "volatility", "running_cost")


def absorbs(game: Any) -> bool:
    return isinstance(getattr(as_written(game), "state_bounds", None), Absorbing)


@dataclass(frozen=True)
class StateBounds:
    """An open end is infinite."""

    low: Tensor
    high: Tensor
    absorbing: bool

    @classmethod
    def of(cls, game: Any, like: Tensor) -> Self | None:
        given = declared(game, "state_bounds")
        ends = given and as_bounds("state_bounds", (given.low, given.high), game.state_dim, like)
        return cls(ends[0], ends[1], isinstance(given, Absorbing)) if ends else None

    def clamp(self, x: Tensor) -> Tensor:
        return x.clamp(self.low.to(x), self.high.to(x))

    def absorbed(self, x: Tensor) -> Tensor:
        """Shaped (..., agents, 1). One component on its bound stops them all."""
        return ((x <= self.low.to(x)) | (x >= self.high.to(x))).any(-1, keepdim=True) & self.absorbing


def zero_if_absorbed(game: Any, x: Tensor, alpha: Tensor) -> Tensor:
    bounds = StateBounds.of(game, x) if absorbs(game) else None
    return torch.where(bounds.absorbed(x), 0, alpha) if bounds else alpha


class Absorbed(View):
    """An absorbed agent has no drift, volatility or running cost, and her control counts as zero.

    She stays in the population, so the principal's costs are still averaged over her.
    """

    def __getattr__(self, name: str) -> Any:
        member = super().__getattr__(name)
        if SIGNATURES.get(name) != SIGNATURES["drift"] or not callable(member):
            return member
        return self._stopped(member) if name in _STOPPED else self._idle(member)

    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Any:
        return self._game.minimiser(t, self._off_the_bounds(x), p, self._counted(mu), lam)

    def stock_drift(self, t: Tensor, mu: Population, lam: Tensor) -> Any:
        return self._game.stock_drift(t, self._counted(mu), lam)

    def _stopped(self, equation: Callable[..., Any]) -> Callable[..., Any]:
        def call(t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
            result = equation(t, self._off_the_bounds(x), alpha, self._counted(mu), lam)
            if not isinstance(result, Tensor) or abs(result.ndim - x.ndim) > 1:
                return result  # For the checks to explain.
            absorbed = self._bounds.absorbed(x)
            return torch.where(absorbed.reshape((*absorbed.shape, 1)[: result.ndim]), 0, result)

        return call

    def _idle(self, equation: Callable[..., Any]) -> Callable[..., Any]:
        def call(t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
            return equation(t, x, torch.where(self._bounds.absorbed(x), 0, alpha), self._counted(mu), lam)

        return call

    def _counted(self, mu: Population) -> Population:
        if mu._all_controls is None:
            return mu
        return mu._with_controls(torch.where(self._bounds.absorbed(mu._all_states), 0, mu._all_controls))

    def _off_the_bounds(self, x: Tensor) -> Tensor:
        """What is not used need not be finite on the bound, but it would spoil the gradients."""
        return torch.where(self._bounds.absorbed(x), self._within.to(x), x)

    @cached_property
    def _bounds(self) -> StateBounds:
        bounds = StateBounds.of(self._game, torch.empty(0, dtype=torch.float64))
        assert bounds is not None
        return bounds

    @cached_property
    def _within(self) -> Tensor:
        low, high = self._bounds.low, self._bounds.high
        inward = torch.where(low.isfinite(), low + 1 + low.abs(), high - 1 - high.abs())
        return torch.where((high - low).isfinite(), (low + high) / 2, inward.nan_to_num(1, 1, 1))
