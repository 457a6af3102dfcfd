"""The mean of a cubic spline under a normal law, in closed form, along one axis. Any variance will do.

The spline is the cubic piece that holds the law's centre c, plus what each break b adds beyond itself:

    E V(Y) = V(c) + v V″(c) / 2 + Σ over b and k of (the jump of V's k-th derivative at b) × T_k(c − b)

T_k is the mean of (Y − b)^k / k! over the far side of b, negated where that is the lower side. It fades
within a few deviations, and its derivative in c is T_(k−1). Between cubics only the third derivative jumps.
Beyond a bound V is the value of the node on that bound, so all four jump there, and nothing is smeared.
Beyond an open end V continues along its tangent.
"""

import math

import numpy as np
import torch
from scipy import sparse
from scipy.interpolate import CubicSpline
from torch import Tensor

from stackelberg_mfg.bellman.nodes.space import Array

# In deviations: how far a break counts, and beyond what T_k is not evaluated, lest it underflow.
_REACH, _CUTOFF = 6.5, 10.0
# In cells squared. It only keeps a division finite.
_LEAST_VARIANCE = 1e-12


class SplineAxis:
    """`terms` takes values on the nodes to the third derivative's jumps, each piece's four derivatives where
    it is anchored, and the three lower jumps at each bound."""

    def __init__(self, nodes: Array, low: bool, high: bool) -> None:
        basis, interior = np.eye(len(nodes)), slice(int(low), len(nodes) - high)
        ends = tuple("not-a-knot" if bounded else "natural" for bounded in (low, high))
        spline = CubicSpline(nodes[interior], basis[interior], bc_type=ends)
        breaks = np.r_[nodes[0], nodes[interior][1:-1], nodes[-1]]
        inside = np.stack([spline(breaks, order) for order in range(4)], 1)
        below, above = np.zeros((2, 4, len(nodes)))
        below[:2], above[:2] = (basis[0], inside[0, 1] * (not low)), (basis[-1], inside[-1, 1] * (not high))
        pieces = np.concatenate([below[None], inside[:-1], above[None]])
        at_bounds = [(inside[0] - below)[:3]] * low + [(above - inside[-1])[:3]] * high
        terms = np.concatenate([np.diff(pieces[:, 3], axis=0), pieces.reshape(-1, len(nodes)), *at_bounds])
        # A node's influence fades by a factor of four a cell.
        terms[np.abs(terms) < 1e-17 * np.abs(terms).max(1, keepdims=True)] = 0
        self.terms = terms if len(nodes) <= 200 else sparse.csr_array(terms)
        self.breaks = torch.from_numpy(breaks)
        self.bounds = self.breaks[[0, -1]][torch.tensor([low, high])]


class SplineMeans:
    """For normal laws (points,): the weights of an axis's terms, as the parts of a sparse matrix.

    A point's row has the entries from `starts[point]` on, and as many as it needs.
    """

    def __init__(self, axis: SplineAxis, centre: Tensor, variance: Tensor) -> None:
        breaks, variance = axis.breaks, variance + _LEAST_VARIANCE
        reach = (_REACH * variance.sqrt()).nan_to_num(0)
        first, piece, end = (torch.searchsorted(breaks, centre + side * reach) for side in (-1, 0, 1))
        counts, others = (end - first).clamp_min(0), 4 + 3 * len(axis.bounds)
        starts = torch.nn.functional.pad((counts + others).cumsum(0), (1, 0))
        point = torch.repeat_interleave(counts)
        self._near_slots = torch.arange(len(point)) + others * (point + 1)
        self._other_slots = starts[:-1, None] + torch.arange(others)
        near = self._near_slots + (first - starts[:-1] - others)[point]

        of_piece = len(breaks) + 4 * piece[:, None] + torch.arange(4)
        of_bounds = (5 * len(breaks) + 4 + torch.arange(others - 4)).expand(len(centre), -1)
        self.starts = starts.numpy()
        self.columns = self._assembled(near, torch.cat([of_piece, of_bounds], 1))

        self._near = _Tails(centre[point] - breaks[near], variance[point])
        self._bounds = _Tails(centre[:, None] - axis.bounds, variance[:, None])
        offset = centre - breaks[(piece - 1).clamp_min(0)]
        powers = [offset**0, offset, (offset**2 + variance) / 2, offset * (offset**2 + 3 * variance) / 6]
        self._powers = torch.stack(powers, 1)

    def weights(self, order: int) -> Array:
        """Those of the mean's derivative of this order in the centre."""
        of_piece = torch.nn.functional.pad(self._powers, (order, 0))[:, :4]
        of_bounds = torch.stack([self._bounds[k - order] for k in range(3)], 2).flatten(1)
        return self._assembled(self._near[3 - order], torch.cat([of_piece, of_bounds], 1))

    def _assembled(self, near: Tensor, others: Tensor) -> Array:
        entries = np.empty(self.starts[-1], near.numpy().dtype)
        entries[self._near_slots.numpy()], entries[self._other_slots.numpy()] = near.numpy(), others.numpy()
        return entries


class _Tails:
    """T_k for any whole k, by the recursion k T_k = v T_(k−2) + (c − b) T_(k−1)."""

    def __init__(self, distance: Tensor, variance: Tensor) -> None:
        deviation = variance.sqrt()
        z = (distance / deviation).clamp_(-_CUTOFF, _CUTOFF)
        self._distance, self._variance = z * deviation, variance
        beyond = torch.erfc(z.abs() / math.sqrt(2)) / 2
        density = torch.exp(-z * z / 2) / (math.sqrt(2 * math.pi) * deviation)
        self._known = {-1: density, 0: torch.where(distance > 0, -beyond, beyond)}

    def __getitem__(self, k: int) -> Tensor:
        if k not in self._known:
            if k > 0:
                self._known[k] = (self._variance * self[k - 2]).addcmul_(self._distance, self[k - 1]).div_(k)
            else:
                self._known[k] = ((k + 2) * self[k + 2] - self._distance * self[k + 1]).div_(self._variance)
        return self._known[k]
