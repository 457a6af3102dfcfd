"""The population of a game with types, as its equations see it: in exact shares, and without the labels."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.agent_types import AgentTypes
from stackelberg_mfg.equations.population import Population, WeightedPopulation
from stackelberg_mfg.numerics import shards

# Trial populations may lack a type. This trace of it in everyone keeps its statistics finite.
_TRACE = 1e-20


def labels_of(x: Tensor, count: int) -> Tensor:
    """Each agent's type, which is the last component of a diffusion's state."""
    return x.detach()[..., -1].round().long().clamp(0, count - 1)


class _Reweighted(Population):
    """Mixed into any class of population. Each type gets its share, however many agents stand for it."""

    _types: AgentTypes
    _all_labelled: Tensor
    _labelled: Tensor
    _shares: Tensor

    def of_type(self, type: int | str) -> Population:
        other: _Reweighted = _copied(self, self.__class__)
        other._shares = torch.eye(self._types.count)[self._types.index(type)]
        return other

    def expect(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        # On all ranks' members, so that the function may also read `controls`.
        with self._types.bound(labels_of(shards.gather(self._labelled), self._types.count)):
            return super().expect(lambda _: shards.own_share(function(self.states)))

    @property
    def weights(self) -> Tensor:
        return super().weights * shards.gather(self.emphasis)

    def average(self, values: Tensor) -> Tensor:
        return super().average(values * shards.gather(self.emphasis))

    def _average(self, values: Tensor) -> Tensor:
        return super()._average(values * self.emphasis)

    @cached_property
    def emphasis(self) -> Tensor:
        """The factor on each member's weight."""
        return self.emphasis_of(self._labelled)

    def emphasis_of(self, x: Tensor) -> Tensor:
        present = super()._average(self._membership(self._labelled))
        return (self._membership(x) * (self._shares.to(x) / present)).sum(-1, keepdim=True)

    def _membership(self, x: Tensor) -> Tensor:
        count = self._types.count
        return (labels_of(x, count)[..., None] == torch.arange(count, device=x.device)).to(x) + _TRACE


def without_labels(mu: Population, types: AgentTypes) -> Any:
    """A diffusion's population, from the one whose states end in the type."""
    kind: type = type(mu)
    own = _copied(mu, _reweighted(kind))
    own._types, own._shares, own._labelled = types, types.shares, mu._states
    own._all_labelled, own._all_states = mu._all_states, mu._all_states[..., :-1]
    if (step := mu._last_step) is not None:

        def last_step() -> tuple[Tensor, Tensor]:
            centre, volatility = step()
            return centre[..., :-1], volatility[..., :-1, :]

        own._last_step = last_step
    return own


@cache
def _reweighted(kind: type) -> type:
    return type(kind.__name__, (_Reweighted, kind), {})


class TypedShares(WeightedPopulation):
    """A finite game's law, with a row for each type in each state."""

    _types: AgentTypes
    # Each row's type and state.
    _labels: Tensor
    _places: Tensor

    @classmethod
    def of(cls, mu: Population, types: AgentTypes, pairs: Tensor, eye: Tensor) -> "TypedShares":
        """`pairs` numbers each row's type and state together."""
        own: TypedShares = _copied(mu, cls)
        own._types, own._labels, own._places = types, pairs // len(eye), pairs % len(eye)
        own._all_states = eye[own._places].expand(*mu._all_states.shape[:-1], -1)
        return own

    @cached_property
    def mean(self) -> Tensor:
        shares = self._weights.mT
        total = shares.new_zeros(*shares.shape[:-1], self._all_states.shape[-1])
        return total.index_add(-1, self._places, shares)

    def of_type(self, type: int | str) -> Population:
        rows = (self._labels == self._types.index(type)).nonzero()[:, 0]
        other: TypedShares = _copied(self, TypedShares)
        other._labels, other._places = self._labels[rows], self._places[rows]
        leading = self._all_states.shape[:-2]
        other._all_states = self._all_states[(0,) * len(leading)][rows].expand(*leading, -1, -1)
        if self._all_controls is not None:
            other._all_controls = self._all_controls.index_select(-2, rows)
        weights = self._weights.index_select(-2, rows) + _TRACE
        other._weights = weights / weights.sum(-2, keepdim=True)
        return other

    def expect(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        with self._types.bound(self._labels[(None,) * (self._all_states.ndim - 2)]):
            return super().expect(function)


def _copied(mu: Population, kind: type) -> Any:
    """Without the statistics that it has cached."""
    other: Any = object.__new__(kind)
    source: type = type(mu)
    vars(other).update({name: value for name, value in vars(mu).items() if name not in _cached(source)})
    return other


@cache
def _cached(kind: type) -> set[str]:
    return {name for name in dir(kind) if isinstance(getattr(kind, name), cached_property)}
