"""Absorption by weights. Each particle has a twin on each face of the bounds, who takes the share it loses.

The particle itself stays inside, however little of it is left. Twins are listed after all particles, face by
face. They are on a bound, so the game's equations keep them idle.
"""

import torch
from torch import Tensor

from stackelberg_mfg.particles.walls import Walls

_NEGLIGIBLE = 1e-6
BEFORE_T, ALL_DATES = slice(-1), slice(None)


def padded(values: Tensor, states: Tensor) -> Tensor:
    """The particles' values, with zeros for any twins among these states."""
    missing = states.shape[-2] - values.shape[-2]
    return torch.nn.functional.pad(values, (0, 0, 0, missing)) if missing else values


class Absorption:
    """For each date so far: `shares` (populations, 1 + faces, agents), and where the `twins` are."""

    def __init__(self, walls: Walls, x: Tensor) -> None:
        self.walls = walls
        self.shares = [self._split(walls.survival(x))]
        self.twins = [walls.on_faces(x[:, None])]

    def record(self, landing: Tensor, survival: Tensor) -> None:
        """A twin who takes shares on several dates is at the mean of those places."""
        before, twins = self.shares[-1], self.twins[-1]
        now = before[:, :1] * self._split(survival)
        lost = before[:, 1:] + now[:, 1:]
        if landing.shape[-1] > 1:
            newcomers = (now[:, 1:] / lost.clamp_min(_NEGLIGIBLE))[..., None]
            twins = self.walls.on_faces(torch.lerp(twins, landing[:, None], newcomers))
        self.shares.append(torch.cat([now[:, :1], lost], 1))
        self.twins.append(twins)

    def shares_on(self, dates: int | slice) -> Tensor:
        return _rows(self.shares, dates)

    def shares_before(self, dates: int | slice) -> Tensor:
        """Those of the date before, where there is one."""
        return _rows([self.shares[0], *self.shares[:-1]], dates)

    def with_twins(self, x: Tensor, dates: int | slice) -> Tensor:
        return torch.cat([x, _rows(self.twins, dates).flatten(-3, -2)], -2)

    def merged(self, values: Tensor, dates: int | slice) -> Tensor:
        """Each agent's mean over her particle and its twins, for values (..., particles and twins, k)."""
        shares = self.shares_on(dates)
        return (values.unflatten(-2, shares.shape[-2:]) * shares[..., None]).sum(-3)

    @staticmethod
    def _split(survival: Tensor) -> Tensor:
        """What passes all faces, and what each stops of what passed those before it."""
        left = survival.mT.cumprod(1) if survival.shape[-1] > 1 else survival.mT
        return torch.cat([left[:, -1:], 1 - left[:, :1], -left.diff(dim=1)], 1)


def _rows(on_date: list[Tensor], dates: int | slice) -> Tensor:
    return on_date[dates] if isinstance(dates, int) else torch.stack(on_date[dates])
