"""The Gaussian kernel average of a weighted sample, at given points.

The kernel is the convolution of two narrower Gaussians. One spreads the sample over a lattice and the other
reads it back, which takes time in proportion to the sample, is smooth, and is exact to about 1e-6.
"""

import math

import numpy as np
import torch
from torch import Tensor

# In bandwidths: the lattice's step, and how far each half of the kernel reaches.
_STEP, _REACH = 0.55, 3.85
_SIDE = round(_REACH / _STEP)
# Beyond these, all pairs cost less.
_MOST_COMPONENTS, _MOST_CELLS = 2, 2**22


def kernel_average(points: Tensor, sample: Tensor, weights: Tensor) -> Tensor:
    """Σ weights · φ(points − sample), shaped (..., n, 1), for φ the standard normal density."""
    if sample.shape[-1] <= _MOST_COMPONENTS and sample.isfinite().all():
        # The lattice does not move with the sample, so agents of no weight change nothing.
        corner = ((sample.detach().amin(-2, keepdim=True) / _STEP).floor() - 2 * _SIDE) * _STEP
        cells = ((sample.detach() - corner).flatten(0, -2).amax(0) / _STEP).ceil() + 2 * _SIDE + 2
        if cells.prod() * sample.shape[:-2].numel() <= _MOST_CELLS:
            return _on_lattice(points - corner, sample - corner, weights, cells.long())
    return _by_pairs(points, sample, weights)


def _by_pairs(points: Tensor, sample: Tensor, weights: Tensor) -> Tensor:
    pairs = zip(points.split(1, -1), sample.mT.split(1, -2), strict=True)
    squares = sum((own - other) ** 2 for own, other in pairs)
    normaliser: float = (2 * math.pi) ** (sample.shape[-1] / 2)
    return torch.exp(-torch.as_tensor(squares) / 2) @ weights / normaliser


def _on_lattice(points: Tensor, sample: Tensor, weights: Tensor, cells: Tensor) -> Tensor:
    index, shares = _stencil(sample, cells)
    mass = (shares * weights).flatten(-2)
    lattice = mass.new_zeros(*mass.shape[:-1], int(cells.prod()))
    lattice = lattice.scatter_add(-1, index.flatten(-2).expand_as(mass), mass)
    index, shares = _stencil(points, cells)
    leading = np.broadcast_shapes(index.shape[:-2], lattice.shape[:-1])
    around = lattice.expand(*leading, -1).gather(-1, index.flatten(-2).expand(*leading, -1))
    return (around.unflatten(-1, index.shape[-2:]) * shares).sum(-1, keepdim=True) * _STEP ** len(cells)


def _stencil(points: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
    """The cells around each point, and there the normal density of variance one half."""
    offsets = torch.arange(-_SIDE, _SIDE + 1, device=points.device)
    index = offsets.new_zeros(*points.shape[:-1], 1)
    shares = torch.ones_like(points[..., :1])
    for coordinate, count in zip(points.split(1, -1), cells.tolist(), strict=True):
        nearest = (coordinate.detach() / _STEP).round().nan_to_num(0).clamp(_SIDE, count - 1 - _SIDE)
        own = nearest.long() + offsets
        density = torch.exp(-((coordinate - own.to(points) * _STEP) ** 2)) / math.sqrt(math.pi)
        index = (index[..., None] * count + own[..., None, :]).flatten(-2)
        shares = (shares[..., None] * density[..., None, :]).flatten(-2)
    return index, shares
