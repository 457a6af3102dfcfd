"""A game's parameters: found among its class attributes, and checked as plain numbers and lists."""

import dataclasses
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.settings import finite_number

# Class attributes that describe the shape of a game. They cannot be set from a config.
STRUCTURE = frozenset(
    {
        "state_dim",
        "control_dim",
        "policy_dim",
        "policy_bounds",
        "control_bounds",
        "states",
        "unregulated_policy",
    }
)


def declared_parameters(game_class: type, framework: type) -> dict[str, Any]:
    """Public class attributes that hold numbers, switches or text, from the classes below `framework`."""
    found: dict[str, Any] = {}
    for owner in reversed(game_class.__mro__):
        if owner in framework.__mro__:
            continue
        for name, value in (vars(owner) | _factory_defaults(owner)).items():
            if name.startswith("_") or name in STRUCTURE or name in getattr(game_class, "_labels", ()):
                continue
            numeric = isinstance(value, Real | str | list | tuple) or hasattr(value, "tolist")
            if numeric and not _open_bounds(name, value):
                if hasattr(framework, name):
                    raise InputError(f"{owner.__name__}.{name}: Lightning uses that name. Please rename it.")
                found[name] = value
            else:
                found.pop(name, None)
    return found


def plain_value(name: str, value: Any, default: Any) -> Any:
    """`value` as a switch, text, a number or nested lists of numbers, whichever `default` calls for."""
    value, default = (entry.tolist() if hasattr(entry, "tolist") else entry for entry in (value, default))
    if isinstance(default, bool | str):
        if not isinstance(value, type(default)):
            kind = "true or false" if isinstance(default, bool) else "text"
            raise InputError(f"{name} must be {kind}, got {value!r}.")
        return value
    if isinstance(value, str | bytes) or not isinstance(value, Sequence):
        number = finite_number(name, value)
        return int(number) if isinstance(default, int) and number.is_integer() else number
    entries = [plain_value(name, entry, 0.0) for entry in value]
    if len({np.shape(entry) for entry in entries}) != 1:
        raise InputError(f"{name} must be a non-empty list whose rows have equal lengths, got {value!r}.")
    return entries


def with_edits(name: str, given: list[Any], placed: Tensor) -> Any:
    """The list `given`, with whatever has since been written into the tensor that was made from it."""
    if placed.is_meta or placed.equal(placed.new_tensor(given)):
        return given
    # By way of text, so that a 0.1 written into single precision is 0.1 again.
    edited = placed.detach().cpu().numpy().astype(str).astype(float)
    if edited.shape == np.shape(given):
        edited = np.where((placed == placed.new_tensor(given)).cpu().numpy(), given, edited)
    return plain_value(name, edited, 0.0)


def _factory_defaults(owner: type) -> dict[str, Any]:
    """A dataclass keeps a default that is a list out of its class attributes."""
    fields = vars(owner).get("__dataclass_fields__", {}).values()
    return {
        field.name: field.default_factory()
        for field in fields
        if field.name in vars(owner).get("__annotations__", ())
        and field.default_factory is not dataclasses.MISSING
    }


def _open_bounds(name: str, value: Any) -> bool:
    """A pair such as (0, None) describes a game's shape, like the bounds that the library reads."""
    pair = name.endswith("_bounds") and isinstance(value, list | tuple)
    return pair and any(end is None or (isinstance(end, float) and np.isinf(end)) for end in value)
