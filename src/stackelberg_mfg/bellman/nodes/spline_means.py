"""The mean of a cubic spline under a normal law, in closed form, along one axis. Any variance will do.

The spline is the cubic piece that holds the law's centre c, plus what each break b adds beyond itself:

    E V(Y) = V(c) + v V″(c) / 2 + Σ over b and k of (the jump of V's k-th derivative at b) × T_k(c − b)

T_k is the mean of (Y − b)^k / k! over the far side of b, negated where that is the lower side. It fades
within a few deviations, and its derivative in c is T_(k−1). Between cubics only the third derivative jumps.
Beyond a bound V is the value of the node on that bound, so all four jump there, and nothing is smeared.
Beyond an open end V continues along its tangent.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from scipy.interpolate import CubicSpline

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
        self.breaks, self.bounds = breaks, breaks[[0, -1]][[low, high]]


class SplineMeans:
    """For normal laws (points,): the weights of an axis's terms, as the parts of a sparse matrix.

    A point's row has the entries from `starts[point]` on, and as many as it needs.
    """

    @np.errstate(all="ignore")
    def __init__(self, axis: SplineAxis, centre: Array, variance: Array) -> None:
        breaks, variance = axis.breaks, variance + _LEAST_VARIANCE
        deviation = np.sqrt(variance)
        reach = np.where(deviation > 0, _REACH * deviation, 0)
        first, piece, end = (breaks.searchsorted(place) for place in (centre - reach, centre, centre + reach))
        counts, others = np.maximum(end - first, 0), 4 + 3 * len(axis.bounds)
        self.starts = np.concatenate([[0], (counts + others).cumsum()])
        self._other_slots = self.starts[:-1] + np.arange(others)[:, None]
        self._is_near = np.ones(self.starts[-1], bool)
        self._is_near[self._other_slots] = False
        near = np.arange(counts.sum()) + (end - counts.cumsum()).repeat(counts)

        of_piece = len(breaks) + 4 * piece + np.arange(4)[:, None]
        of_bounds = (5 * len(breaks) + 4 + np.arange(others - 4))[:, None].repeat(len(centre), 1)
        self.columns = self._assembled(near, np.concatenate([of_piece, of_bounds]))

        self._near = _Tails(centre.repeat(counts) - breaks[near], deviation.repeat(counts))
        self._bounds = _Tails(centre - axis.bounds[:, None], deviation) if len(axis.bounds) else None
        offset = centre - breaks[np.maximum(piece - 1, 0)]
        self._powers = np.stack(
            [offset**0, offset, (offset**2 + variance) / 2, offset * (offset**2 + 3 * variance) / 6]
        )

    @np.errstate(all="ignore")
    def weights(self, order: int) -> Array:
        """Those of the mean's derivative of this order in the centre."""
        others = np.zeros(self._other_slots.shape)
        others[order:4] = self._powers[: max(4 - order, 0)]
        if self._bounds:
            for k in range(3):
                others[4 + k :: 3] = self._bounds[k - order]
        return self._assembled(self._near[3 - order], others)

    def _assembled(self, near: NDArray[Any], others: NDArray[Any]) -> NDArray[Any]:
        entries = np.empty(self.starts[-1], near.dtype)
        entries[self._is_near], entries[self._other_slots] = near, others
        return entries


class _Tails:
    """T_k for any whole k, by the recursion k T_k = v T_(k−2) + (c − b) T_(k−1)."""

    def __init__(self, distance: Array, deviation: Array) -> None:
        z = (distance / deviation).clip(-_CUTOFF, _CUTOFF)
        self._distance, self._variance = z * deviation, deviation**2
        # Torch's functions are vectorised, and several times as quick as SciPy's.
        scaled = torch.from_numpy(np.abs(z) / math.sqrt(2))
        beyond, bell = scaled.erfc().numpy() / 2, scaled.square_().neg_().exp_().numpy()
        self._known = {-1: bell / (math.sqrt(2 * math.pi) * deviation), 0: np.where(z > 0, -beyond, beyond)}

    def __getitem__(self, k: int) -> Array:
        if k not in self._known:
            if k > 0:
                self._known[k] = (self._variance * self[k - 2] + self._distance * self[k - 1]) / k
            else:
                self._known[k] = ((k + 2) * self[k + 2] - self._distance * self[k + 1]) / self._variance
        return self._known[k]
