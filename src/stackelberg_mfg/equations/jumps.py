"""The moves of a game with finitely many states, in each of the forms that a user may write them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.errors import InputError, unknown_name


class Jumps(NamedTuple):
    """A list of jumps: the index of each one's origin and destination, and its rate, shaped (..., jumps)."""

    origins: Any
    destinations: Any
    rates: Tensor


def as_jumps(written: Any, states: Sequence[str], x: Tensor) -> Jumps:
    """From `Jumps`, or a dictionary {(origin, destination): rate} whose rates are shaped like a cost."""
    if isinstance(written, Jumps):
        return _checked(written, len(states), x)
    if not isinstance(written, dict):
        raise InputError("It must return a dictionary {(origin, destination): rate}, or Jumps.")
    index = {name: position for position, name in enumerate(states)}
    try:
        pairs = [(index[origin], index[destination]) for origin, destination in written]
    except (KeyError, TypeError, ValueError):
        raise _bad_key(written, states) from None
    origins, destinations = torch.tensor(pairs, dtype=torch.long, device=x.device).view(-1, 2).T
    return Jumps(origins, destinations, _at_origins(written, origins, x))


def _at_origins(written: dict[Any, Any], origins: Tensor, x: Tensor) -> Tensor:
    """Each rate for the agent who can make that jump. Jumps that share a tensor are read in one go."""
    groups: dict[Any, tuple[Any, Any, list[int]]] = {}
    for position, (jump, rate) in enumerate(written.items()):
        is_view = isinstance(rate, Tensor) and rate._base is not None
        key = (id(rate._base), rate.storage_offset(), rate.shape, rate.stride()) if is_view else id(rate)
        groups.setdefault(key, (jump, rate, []))[2].append(position)
    parts = [_per_state(jump, rate, x)[..., origins[own]] for jump, rate, own in groups.values()]
    if not parts:
        return x.new_zeros(*x.shape[:-2], 0)
    leading = [max(lengths) for lengths in zip(*(part.shape[:-1] for part in parts), strict=True)]
    order = torch.tensor([position for *_, own in groups.values() for position in own], device=x.device)
    return torch.cat([part.expand(*leading, -1) for part in parts], -1)[..., order.argsort()]


def _per_state(jump: Any, rate: Any, x: Tensor) -> Tensor:
    rate = torch.as_tensor(rate, dtype=x.dtype, device=x.device)
    if rate.ndim == 0:
        rate = rate.view((1,) * (x.ndim - 1))
    elif rate.ndim == x.ndim and rate.shape[-1] == 1:
        rate = rate[..., 0]
    if rate.ndim != x.ndim - 1 or rate.shape[-1] not in (1, x.shape[-2]):
        raise InputError(
            f"The rate of {jump} must be one number an agent, shape {tuple(x.shape[:-1])} for x of "
            f"{tuple(x.shape)}, got {tuple(rate.shape)}."
        )
    return rate.expand(*rate.shape[:-1], x.shape[-2])


def _bad_key(written: dict[Any, Any], states: Sequence[str]) -> InputError:
    for jump in written:
        if not isinstance(jump, tuple) or len(jump) != 2:
            return InputError(f"A key of `rates` must be a pair of different states, got {jump!r}.")
        for name in jump:
            if name not in states:
                return unknown_name("state in `rates`", name, states)
    return InputError("A key of `rates` must be a pair of different states.")


def _checked(jumps: Jumps, states: int, x: Tensor) -> Jumps:
    try:
        ends = torch.stack([torch.as_tensor(end, device=x.device) for end in jumps[:2]])
    except (TypeError, ValueError, RuntimeError):
        raise InputError("Jumps needs two equally long lists of the states' indices.") from None
    if ends.ndim != 2 or (ends != ends.long()).any() or ends.min() < 0 or ends.max() >= states:
        raise InputError(f"The origins and destinations of Jumps must be indices from 0 to {states - 1}.")
    rates, count = torch.as_tensor(jumps.rates, dtype=x.dtype, device=x.device), ends.shape[1]
    if rates.ndim <= 1:
        rates = rates.view(*(1,) * (x.ndim - 2), -1)
    if rates.ndim != x.ndim - 1 or rates.shape[-1] not in (1, count):
        raise InputError(
            f"The rates of Jumps must be shaped {(*x.shape[:-2], count)} for x of {tuple(x.shape)}, got "
            f"{tuple(rates.shape)}. The control of each jump's origin is alpha[..., origins, 0]."
        )
    return Jumps(ends[0].long(), ends[1].long(), rates.expand(*rates.shape[:-1], count))
