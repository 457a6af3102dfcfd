"""The shocks of one simulation, and where its steps land.

Under a constant σ the shocks are given ahead of the loop over time. A volatility that varies makes them date
by date from the increments ΔW, and they are recorded here.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.particles.absorption import Absorption
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.sigma import Sigma


class Shock(NamedTuple):
    """σΔW on one date. `common` is the members' mean of the common part, and `sigma` is None if constant."""

    own: Tensor
    common: Tensor | None
    total: Tensor
    sigma: Sigma | None = None


class Motion:
    """`own` and `common` are as in `Noise`. With `smooth`, landings are rounded as in `walls.py`."""

    def __init__(
        self,
        diffusion: Diffusion,
        start: Tensor,
        own: Tensor,
        common: Tensor | None,
        members: int,
        smooth: bool,
    ) -> None:
        self.diffusion, self._members, self._smooth = diffusion, members, smooth
        self._own, self._common, walls = own, common, diffusion.walls
        total = own if common is None else own + common
        self._given = [
            Shock(*row)
            for row in zip(own, [None] * len(own) if common is None else common, total, strict=True)
        ]
        self._taken: list[Shock] = []
        self._free_landings: list[Tensor] = []
        self.absorption = Absorption(walls, start) if walls and walls.bounds.absorbing else None
        self.start = start if walls is None else walls.landing(start, None)
        self._own_share = ((1 - diffusion.game.rho**2) * diffusion.dt) ** 0.5

    def shock(self, date: int, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Shock:
        given = self._given[date]
        if not self.diffusion.varying:
            return given
        sigma = self.diffusion.sigma_at(t, x, alpha, mu, lam)
        own = sigma.times(given.own)
        if given.common is None:
            return Shock(own, None, own, sigma)
        common = sigma.times(given.common)
        return Shock(own, Population(common, members=self._members).mean, own + common, sigma)

    def land(self, free: Tensor, shock: Shock) -> Tensor:
        """Where a step ends that would end at `free` without bounds."""
        diffusion, walls = self.diffusion, self.diffusion.walls
        if diffusion.additive:
            return free
        self._taken.append(shock)
        self._free_landings.append(free)
        if walls is None:
            return free
        band = walls.band(self._own_step(shock).variances()) if self._smooth else None
        landing = walls.landing(free, band)
        if self.absorption:
            self.absorption.record(
                landing if self._smooth else walls.bounds.clamp(free), walls.survival(free, shock.own, band)
            )
        return landing

    @cached_property
    def own_shocks(self) -> Tensor:
        """On all dates, once the simulation has ended."""
        return torch.stack([shock.own for shock in self._taken]) if self.diffusion.varying else self._own

    @cached_property
    def common_shocks(self) -> Tensor | None:
        if self._common is None or not self.diffusion.varying:
            return self._common
        return torch.stack([shock.common for shock in self._taken if shock.common is not None])

    def last_step(self, date: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """As in `Population`, for the states x of a date after the first."""
        if self.diffusion.additive:
            return x - self._own[date - 1], self.diffusion.volatility.own_step
        shock = self._taken[date - 1]
        return self._with_bounds(self._free_landings[date - 1] - shock.own), self._own_step(shock).matrix()

    def last_steps(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The same for the states of all dates before T."""
        diffusion = self.diffusion
        if diffusion.additive:
            shocks = torch.cat([torch.zeros_like(self._own[:1]), self._own[:-1]])
            return states - shocks, diffusion.volatility.own_step * (diffusion.times[:-1] > 0)
        centres, steps = zip(*(self.last_step(date + 1, x) for date, x in enumerate(states)), strict=True)
        first = self._with_bounds(states[0])
        return torch.stack([first, *centres[:-1]]), torch.stack([0 * steps[0], *steps[:-1]])

    def _own_step(self, shock: Shock) -> Sigma:
        """What multiplies the standard normals of an agent's own shock."""
        if shock.sigma is None:
            return Sigma(self.diffusion.volatility.own_step[None, None], independent=False)
        return shock.sigma.scaled(self._own_share)

    def _with_bounds(self, centre: Tensor) -> Tensor:
        """As `ClippedPopulation` takes them."""
        bounds = self.diffusion.state_bounds
        return (
            centre
            if bounds is None
            else torch.cat([centre, torch.stack(bounds).expand(len(centre), -1, -1)], 1)
        )
