"""Where a step ends under `state_bounds`: exactly, or smoothed for the sake of derivatives.

A path's derivative misses the value's kink at a clip, and its jump at an absorbing bound. So simulations that
are differentiated round both off, in a band about one step's noise wide. The rounding is such that it keeps
the law of the landing, up to the curvature of its density across the band.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from stackelberg_mfg.equations.state_bounds import StateBounds

# The band's width in deviations of a step's own noise, and at least in units of the state.
_BAND, _LEAST_BAND = 1.2, 0.01
# How far inside a bound particles stay, in units of the state, where derivatives may be infinite on it.
_MARGIN = 1e-4
# The share of the band that lies inside a clip. With it, the rounded clip has the exact one's integral.
_INSIDE = (1 + 3**-0.5) / 2


class Walls:
    def __init__(self, bounds: StateBounds, unit: Tensor) -> None:
        self.bounds, self.unit = bounds, unit
        ends = torch.stack([bounds.low, bounds.high])
        self._finite, self._ends = ends.isfinite(), ends.nan_to_num(0, 0, 0)
        # A face is one finite end of one component.
        self._sides, self._components = self._finite.nonzero().unbind(1)
        self.faces = len(self._sides)
        self._levels = ends[self._sides, self._components]
        self._pinned = self._components[:, None, None] == torch.arange(len(unit), device=unit.device)

    def band(self, variances: Tensor) -> Tensor:
        width = (_BAND**2 * variances + (_LEAST_BAND * self.unit) ** 2).sqrt()
        return width.minimum((self.bounds.high - self.bounds.low) / 2)

    def landing(self, free: Tensor, band: Tensor | None) -> Tensor:
        """For steps that would end at `free`. Under absorption, it is that of the share that survives."""
        if band is None:
            return self.inside(free) if self.bounds.absorbing else self.bounds.clamp(free)
        if self.bounds.absorbing:
            return self.inside(self._rounded(free, band, 0.5, lambda v: v**3 * (1 - v / 2)))
        rise, bend = 3 * _INSIDE - 1, 1 - 2 * _INSIDE
        return self.inside(self._rounded(free, band, _INSIDE, lambda v: v**2 * (rise + bend * v)))

    def survival(self, free: Tensor, shock: Tensor | None = None, band: Tensor | None = None) -> Tensor:
        """The share that passes each face, shaped (..., agents, faces). It is the slope of `landing`."""
        if shock is not None and band is not None:
            # The smooth step has the variance band² / 20, which is taken from the shock's.
            free = free - (1 - math.sqrt(1 - _BAND**2 / 20)) * shock
        room = (free[..., self._components] - self._levels) * (1 - 2 * self._sides)
        if band is None:
            return (room > 0).to(free)
        v = (room / band[..., self._components] + 0.5).clamp(0, 1)
        return v**2 * (3 - 2 * v)

    def on_faces(self, x: Tensor) -> Tensor:
        """From (populations, 1 or faces, agents, m): these states, put on each face."""
        return torch.where(self._pinned, self._levels[:, None, None], x)

    def inside(self, x: Tensor) -> Tensor:
        return x.clamp(self.bounds.low + _MARGIN * self.unit, self.bounds.high - _MARGIN * self.unit)

    def _rounded(self, x: Tensor, band: Tensor, inside: float, shape: Callable[[Tensor], Tensor]) -> Tensor:
        """`shape` rises on [0, 1] from 0 to `inside`, with the slopes 0 and 1 at its ends."""
        for end, finite, inward in zip(self._ends, self._finite, (1, -1), strict=True):
            if finite.any():
                v = inward * (x - end) / band + (1 - inside)
                x = torch.where(finite & (v < 1), end + inward * band * shape(v.clamp(0, 1)), x)
        return x
