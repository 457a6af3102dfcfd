"""The population of particles under `state_bounds`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.numerics import shards


class ClippedPopulation(Population):
    """The means of `last_step` end with two rows for the bounds, which views then convert with them."""

    def share_below(self, level: Any, weights: Any = 1.0) -> Tensor:
        if self._last_step is None:
            return super().share_below(level, weights)
        weights = torch.as_tensor(weights).to(self._states).expand(self._states.shape[-1])
        centre, volatility = self._last_step()
        centre, bounds = centre[..., :-2, :], centre[..., -2:, :].flatten(0, -2)[:2].detach()
        if self._bent(bounds.isfinite().any(0), weights != 0):
            raise InputError(
                "Under these state_bounds the networks cannot integrate the noise of mu.share_below. Its "
                "weights must pick one component, the only one that absorbs, or else no clipped one. Use "
                "mu.expect with torch.sigmoid, or solver=bellman."
            )
        ends = (bounds * weights).nan_to_num(0, torch.inf, -torch.inf)[:, weights != 0]
        least, most = ends.amin(0).sum(), ends.amax(0).sum()
        below = self._chance_below(level, weights[:, None], centre, volatility)
        return self._average(self._with_absorbed(below, level, weights) * (level > least)).where(
            level <= most, 1
        )

    def _bent(self, bounded: Tensor, read: Tensor) -> bool:
        """Whether the bounds make Σ weights·X other than a clipped normal."""
        return bool((bounded & read).any() and read.sum() > 1)

    def _with_absorbed(self, below: Tensor, level: Any, weights: Tensor) -> Tensor:
        return below


class AbsorbedPopulation(ClippedPopulation):
    """Its rows are particles and their twins, as in `absorption.py`. `shares` are shaped (..., 1 + faces,
    particles), and `earlier` gives those of the date before."""

    def __init__(
        self,
        states: Tensor,
        controls: Tensor | None,
        members: int,
        last_step: Callable[[], tuple[Tensor, Tensor]] | None,
        shares: Tensor,
        earlier: Callable[[], Tensor],
    ) -> None:
        super().__init__(states, controls, members=members, last_step=last_step)
        self._blocks, self._earlier = shares.shape[-2], earlier
        self._masses = (shares[..., :members] * self._blocks).flatten(-2)[..., None]

    @property
    def weights(self) -> Tensor:
        return super().weights * shards.gather(self._masses)

    def average(self, values: Tensor) -> Tensor:
        return super().average(values * shards.gather(self._masses))

    def _average(self, values: Tensor) -> Tensor:
        return super()._average(values * self._masses)

    def _of_members(self, values: Tensor) -> Tensor:
        if values.shape[-2] in (1, self._masses.shape[-2]):
            return values
        return values.unflatten(-2, (self._blocks, -1))[..., : self._members, :].flatten(-3, -2)

    def _bent(self, bounded: Tensor, read: Tensor) -> bool:
        return bool((bounded | read).sum() > 1)

    def _with_absorbed(self, below: Tensor, level: Any, weights: Tensor) -> Tensor:
        """A share absorbed before the step is where its twin is. All of an agent's rows get her chance."""
        twins = (self._states[..., self._members :, :] @ weights[:, None] < level).to(below)
        chances = torch.cat([below, twins], -2).unflatten(-2, (self._blocks, -1))
        own = (chances * self._earlier()[..., : self._members, None]).sum(-3, keepdim=True)
        return own.expand_as(chances).flatten(-3, -2)
