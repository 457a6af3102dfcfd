"""The moves of a game with finitely many states, in each of the forms that a user may write them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.errors import InputError, unknown_name


class Jumps(NamedTuple):
    """A list of jumps: the index of each one's origin and destination, and its rate, shaped (..., jumps).

    The control of each jump's origin is `alpha[..., origins, 0]`, and likewise for `lam`.
    """

    origins: Any
    destinations: Any
    rates: Any


def initial_shares(game: Any) -> Tensor:
    """p0 on the game's device and in its precision, which a property does not see to."""
    return torch.as_tensor(game.p0, dtype=game._like.dtype, device=game._like.device)


def jumps_of(game: Any, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Jumps:
    """A finite game's rates, or a discrete game's probabilities, in whichever form it gives them."""
    return as_jumps(written_jumps(game, t, x, alpha, mu, lam), game.states, x)


def written_jumps(game: Any, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
    """As the game gives them, except that a law of the next state becomes a list of all jumps."""
    discrete = game._dynamics == "actions"
    written = (game.transition if discrete else game.rates)(t, x, alpha, mu, with_row_for_each_state(lam, x))
    return _from_law(written, x) if discrete and isinstance(written, Tensor) else written


def with_row_for_each_state(lam: Tensor, x: Tensor) -> Tensor:
    """So that lam[..., origins, 0] works whether or not the policy reads the state."""
    return lam.expand(*lam.shape[:-2], x.shape[-2], -1)


def _from_law(law: Tensor, x: Tensor) -> Jumps:
    states = x.shape[-1]
    if law.ndim not in (2, x.ndim) or law.shape[-1] != states or law.shape[-2] not in (1, states):
        raise InputError(
            f"The law of the next state must be shaped like x, {tuple(x.shape)}, got {tuple(law.shape)}."
        )
    law = law.to(x.dtype)[(None,) * (x.ndim - law.ndim)]
    origins, destinations = _pairs(states, x.device)
    flat = law.expand(*law.shape[:-2], states, states).flatten(-2)
    return Jumps(origins, destinations, flat.index_select(-1, origins * states + destinations))


@lru_cache(maxsize=1)
def _pairs(states: int, device: torch.device) -> tuple[Tensor, ...]:
    return (~torch.eye(states, dtype=torch.bool, device=device)).nonzero().T.contiguous().unbind()


def as_jumps(written: Any, states: Sequence[str], x: Tensor) -> Jumps:
    """From `Jumps`, or a dictionary {(origin, destination): rate} whose rates are shaped like a cost."""
    if isinstance(written, Jumps):
        return _checked(written, len(states), x)
    if not isinstance(written, dict):
        raise InputError("It must return a dictionary {(origin, destination): rate}, or Jumps.")
    origins, destinations = _ends(tuple(written), tuple(states), x.device)
    return Jumps(origins, destinations, _at_origins(written, origins, x))


@lru_cache(maxsize=4)
def _ends(keys: tuple[Any, ...], states: tuple[str, ...], device: torch.device) -> tuple[Tensor, ...]:
    index = {name: position for position, name in enumerate(states)}
    for jump in keys:
        if not isinstance(jump, tuple) or len(jump) != 2 or jump[0] == jump[1]:
            raise InputError(f"A key must be a pair of different states, got {jump!r}.")
        for name in jump:
            if name not in index:
                raise unknown_name("state", name, states)
    pairs = [(index[origin], index[destination]) for origin, destination in keys]
    return torch.tensor(pairs, dtype=torch.long, device=device).view(-1, 2).T.contiguous().unbind()


def _at_origins(written: dict[Any, Any], origins: Tensor, x: Tensor) -> Tensor:
    """Each rate for the agent who can make that jump. Jumps that share a tensor are read in one go."""
    groups: dict[Any, tuple[Any, Any, list[int]]] = {}
    for position, (jump, rate) in enumerate(written.items()):
        is_view = isinstance(rate, Tensor) and rate._base is not None
        key = (id(rate._base), rate.storage_offset(), rate.shape, rate.stride()) if is_view else id(rate)
        groups.setdefault(key, (jump, rate, []))[2].append(position)
    if not groups:
        return x.new_zeros(*x.shape[:-2], 0)
    starts, parts, column = origins.tolist(), [], [0] * len(written)
    width = 0
    for jump, rate, own in groups.values():
        part = _per_state(jump, rate, x)
        if len(own) == 1 and part.shape[-1] > 1:
            part = part.narrow(-1, starts[own[0]], 1)
        for position in own:
            column[position] = width + (starts[position] if part.shape[-1] > 1 else 0)
        parts.append(part)
        width += part.shape[-1]
    leading = [max(lengths) for lengths in zip(*(part.shape[:-1] for part in parts), strict=True)]
    table = torch.cat([part.expand(*leading, -1) for part in parts], -1)
    return table.index_select(-1, torch.tensor(column, device=x.device))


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
    return rate


def _checked(jumps: Jumps, states: int, x: Tensor) -> Jumps:
    try:
        ends = torch.stack([torch.as_tensor(end, device=x.device) for end in jumps[:2]])
    except (TypeError, ValueError, RuntimeError):
        raise InputError("Jumps needs two equally long lists of the states' indices.") from None
    if ends.ndim != 2 or ((ends != ends.long()) | (ends < 0) | (ends >= states)).any():
        raise InputError(f"The origins and destinations of Jumps must be indices from 0 to {states - 1}.")
    if (ends[0] == ends[1]).any():
        state = int(ends[0][ends[0] == ends[1]][0])
        raise InputError(
            f"Jumps has one from state {state} to itself. Leave it out: whoever does not jump stays."
        )
    rates, count = torch.as_tensor(jumps.rates, dtype=x.dtype, device=x.device), ends.shape[1]
    if rates.ndim <= 1:
        rates = rates.view(*(1,) * (x.ndim - 2), -1)
    if rates.ndim != x.ndim - 1 or rates.shape[-1] not in (1, count):
        raise InputError(
            f"The rates of Jumps must be shaped {(*x.shape[:-2], count)} for x of {tuple(x.shape)}, got "
            f"{tuple(rates.shape)}. The control of each jump's origin is alpha[..., origins, 0]."
        )
    return Jumps(ends[0].long(), ends[1].long(), rates.expand(*rates.shape[:-1], count))
