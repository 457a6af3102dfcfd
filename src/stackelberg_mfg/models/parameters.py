"""A game's parameters: found among its class attributes, and checked as plain numbers and lists."""

from numbers import Real
from typing import Any

import numpy as np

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
        for name, value in vars(owner).items():
            if name.startswith("_") or name in STRUCTURE:
                continue
            if isinstance(value, Real | str | list | tuple) or hasattr(value, "tolist"):
                if hasattr(framework, name):
                    raise InputError(f"{owner.__name__}.{name}: Lightning uses that name. Please rename it.")
                found[name] = value
            else:
                found.pop(name, None)
    return found


def plain_value(name: str, value: Any, default: Any) -> Any:
    """`value` as a switch, text, a number or nested lists of numbers, whichever `default` calls for."""
    if isinstance(default, bool | str):
        if not isinstance(value, type(default)):
            kind = "true or false" if isinstance(default, bool) else "text"
            raise InputError(f"{name} must be {kind}, got {value!r}.")
        return value
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple):
        number = finite_number(name, value)
        return int(number) if isinstance(default, int) and number.is_integer() else number
    entries = [plain_value(name, entry, 0.0) for entry in value]
    if len({np.shape(entry) for entry in entries}) != 1:
        raise InputError(f"{name} must be a non-empty list whose rows have equal lengths, got {value!r}.")
    return entries
