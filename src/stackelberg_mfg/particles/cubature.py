"""The mean of a function over one step's shock, from a few points."""

import math

import torch
from torch import Tensor

from stackelberg_mfg.particles.paths import Trajectories
from stackelberg_mfg.particles.volatility import Volatility


class Cubature:
    """A spherical rule in the one or two directions along which the function bends most, and a mirror image
    in the others. The rule turns with the shock, so on average it is exact for polynomials of degree five.

    `bends` (m, directions) holds gradients along those directions. With one or two noises none is needed.
    """

    def __init__(self, volatility: Volatility, bends: Tensor | None) -> None:
        root = volatility.own_step
        if len(root) == volatility.rank <= 2:
            axes = torch.eye(len(root)).to(root)
        elif volatility.rank <= 2:
            axes = torch.linalg.eigh(volatility.inverse_step @ root).eigenvectors.flip(1)[
                :, : volatility.rank
            ]
        else:
            axes = root[:, :0] if bends is None else torch.linalg.qr(root.T @ bends).Q
        # From standard normal coordinates to shocks, and back.
        self.spanning, self.reading = root @ axes, volatility.inverse_step.T @ axes
        self.rank = rank = axes.shape[1]
        self.mirrored = rank < volatility.rank
        middle = [1 / (rank + 2)] * 2 if self.mirrored else [2 / (rank + 2)]
        self.weights = root.new_tensor(middle + [1 / (2 * rank + 4)] * (2 * rank))

    def reach(self, shocks: Tensor) -> Tensor:
        """How large shocks are, where it matters most."""
        reach: Tensor = (shocks @ self.reading[:, : 1 if self.mirrored else None]).norm(dim=-1)
        return reach

    def nodes(self, shocks: Tensor) -> Tensor:
        """For shocks (..., m), the points that go with `weights`, shaped (points, ..., m)."""
        along = shocks @ self.reading
        rest = shocks - along @ self.spanning.T
        angle = torch.atan2(along[..., -1:], along[..., :1])
        spokes = [torch.ones_like(along)][: self.rank]
        if self.rank == 2:
            spokes = [torch.cat([turn.cos(), turn.sin()], -1) for turn in (angle, angle + math.pi / 2)]
        outer = [math.sqrt(self.rank + 2) * spoke @ self.spanning.T + rest for spoke in spokes]
        return torch.stack([rest, *[-rest] * self.mirrored, *outer, *(-point for point in outer)])


def cubature_for(paths: Trajectories) -> Cubature:
    layers = paths.strategy.response.shared_layers
    return Cubature(paths.diffusion.volatility, None if layers is None else layers.bends)
