"""Searches along a line whose scale is unknown. Each tries a whole ladder of magnitudes in one call."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_LADDER = 4.0 ** torch.arange(-20, 21, dtype=torch.float64)
_SECTIONS = 33
_ZOOMS = 6


def size_with_effect(effect: Callable[[Tensor], Tensor], most: float) -> float | None:
    """The least size whose effect is one, or half of the largest effect if that is less. None without any."""
    sizes = _LADDER.clamp_max(most).unique()
    effects = effect(sizes).double().nan_to_num(0, 0, 0)
    if not effects.max() > 1e-9:
        return None
    if effects.max() < 1 and sizes[-1] == most:
        return most
    enough = min(1.0, float(effects.max()) / 2) if effects.max() < 1.5 else 1.0
    above = float(sizes[(effects >= enough).long().argmax()])
    sizes = above * 4 ** torch.linspace(-1, 0, _SECTIONS, dtype=torch.float64)
    return float(sizes[(effect(sizes) >= enough * (1 - 1e-9)).long().argmax()])


def rising_root(function: Callable[[Tensor], Tensor], start: float, low: float, high: float) -> float | None:
    """Where a function turns from negative to positive, nearest to `start`. It may be at a bound.

    For a slope, that is a minimum. None if there is neither.
    """
    points = (start + torch.cat([-_LADDER, _LADDER.new_zeros(1), _LADDER])).clamp(low, high).unique()
    values = function(points).double()
    signed = (values != 0) & ~values.isnan()
    if not signed.any():
        return None
    # Beyond a bound the function is taken to point back inside.
    points = torch.cat([points.new_tensor([low]), points[signed], points.new_tensor([high])])
    rising = torch.cat([torch.tensor([False]), values[signed] > 0, torch.tensor([True])])
    turns = ~rising[:-1] & rising[1:] & points[:-1].isfinite() & points[1:].isfinite()
    if not turns.any():
        return None
    distances = (points[1:] - start).abs()
    first = int(torch.where(turns, distances, math.inf).argmin())
    left, right = points[first : first + 2].tolist()
    for _ in range(_ZOOMS):
        if right - left <= 4 * _LADDER[0]:
            break
        points = torch.linspace(left, right, _SECTIONS, dtype=torch.float64)
        above = function(points[1:]) >= 0
        above[-1] = True
        left, right = points[int(above.long().argmax()) :][:2].tolist()
    return start if left <= start <= right else (left + right) / 2
