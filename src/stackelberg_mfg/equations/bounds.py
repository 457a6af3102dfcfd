"""Bounds on a policy or a control."""

from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.errors import InputError

Bounds = tuple[Tensor, Tensor]


def as_bounds(name: str, bounds: Any, length: int, like: Tensor) -> Bounds | None:
    """A game's (low, high) as two vectors. Either end may be None."""
    if bounds is None:
        return None
    try:
        low, high = (
            torch.as_tensor(_filled(end, open_end), dtype=like.dtype, device=like.device).expand(length)
            for end, open_end in zip(bounds, (-torch.inf, torch.inf), strict=True)
        )
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be (low, high), each None, a number or a list of {length}.") from None
    if not (low <= high).all():
        raise InputError(f"{name} must have low ≤ high, got {low.tolist()} and {high.tolist()}.")
    return low, high


def _filled(end: Any, open_end: float) -> Any:
    if isinstance(end, list | tuple):
        return [_filled(entry, open_end) for entry in end]
    return open_end if end is None else end


def inside(bounds: Bounds | None, zero: Tensor) -> Tensor:
    """A neutral starting point: the middle of the bounds, or zero where they allow it."""
    if bounds is None:
        return zero
    low, high = bounds
    return torch.where((high - low).isfinite(), (low + high) / 2, zero.clamp(low, high))


def reflected(values: Tensor, bounds: Bounds | None) -> Tensor:
    """Folded back where they pass a bound, as equations need not be finite on it."""
    if bounds is None:
        return values
    low, high = (end.to(values) for end in bounds)
    beyond = values - values.clamp(low, high)
    room = (high - low).clamp_max(torch.finfo(values.dtype).max) / 2
    return values.clamp(low, high) - beyond / (1 + beyond.abs() / room.clamp_min(1e-30))


def clamp_inward(values: Tensor, bounds: Bounds) -> Tensor:
    """A clamp that passes gradients that lead back inside, so that a bound can be both reached and left."""
    clamped: Tensor = _InwardClamp.apply(values, *bounds)  # type: ignore[no-untyped-call]
    return clamped


class _InwardClamp(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, low: Tensor, high: Tensor) -> Tensor:
        ctx.save_for_backward(values < low, values > high)
        return values.clamp(low, high)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        below, above = ctx.saved_tensors
        return gradient.masked_fill((below & (gradient > 0)) | (above & (gradient < 0)), 0), None, None
