"""How to make a game again from its class: its arguments and what it keeps on `self`, as plain data.

Packing stores data and never code. Unpacking imports nothing: it fills the objects that `__init__` has made.
"""

import copy
import inspect
import sys
import sysconfig
from collections.abc import Mapping, Sequence
from enum import Enum
from functools import cache
from pathlib import Path, PurePath
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.models.parameters import declared_parameters

_NOT_DATA = ("not data", None)
_ABSENT = object()


def build_game(game_class: type[BaseGame], parameters: Mapping[str, Any]) -> BaseGame:
    """The game with these parameters. Those that its own __init__ does not take are assigned afterwards."""
    signature = inspect.signature(game_class.__init__).parameters
    takes_all = any(argument.kind is argument.VAR_KEYWORD for argument in signature.values())
    taken = {name: value for name, value in parameters.items() if takes_all or name in signature}
    game = _construct(game_class, (), taken)
    for name, value in parameters.items():
        if name not in taken and value != game._class_values.get(name):
            _require_parameter(game_class, name)
            setattr(game, name, value)
    return game


def recipe_of(game: BaseGame) -> dict[str, Any]:
    arguments, keywords = game._constructor_arguments
    return {
        "arguments": [_pack(value) for value in arguments],
        "keywords": {name: _pack(value) for name, value in keywords.items()},
        "members": {name: _pack(value) for name, value in game.own_members().items()},
    }


def rebuild_game(
    game_class: type[BaseGame], parameters: Mapping[str, Any], recipe: Mapping[str, Any] | None
) -> BaseGame:
    """Without a recipe, the parameters are all that is known of the constructor's arguments."""
    for name in parameters:
        _require_parameter(game_class, name)
    if recipe is None:
        game = build_game(game_class, parameters)
    elif game_class.__init__ is BaseGame.__init__:
        game = game_class(**parameters)
    else:
        arguments = [_unpack(value, None) for value in recipe["arguments"]]
        keywords = {name: _unpack(value, _ABSENT) for name, value in recipe["keywords"].items()}
        game = _construct(game_class, arguments, _present(keywords))
    for name, value in parameters.items():
        setattr(game, name, value)
    made = game.own_members()
    for name, packed in (recipe["members"] if recipe else {}).items():
        value = _unpack(packed, made.get(name, _ABSENT))
        if value is not _ABSENT:
            setattr(game, name, value)
    return game


@cache
def is_users(module_name: str) -> bool:
    """Whether a module is neither ours, nor Python's, nor an installed library."""
    if module_name.partition(".")[0] in ("stackelberg_mfg", *sys.stdlib_module_names):
        return False
    file = getattr(sys.modules.get(module_name), "__file__", None)
    if file is None:
        return True
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return not installed and not Path(file).is_relative_to(sysconfig.get_path("stdlib"))


def _construct(game_class: type[BaseGame], arguments: Sequence[Any], keywords: dict[str, Any]) -> BaseGame:
    try:
        inspect.signature(game_class.__init__).bind(None, *arguments, **keywords)
    except TypeError as error:
        raise InputError(f"{game_class.__name__}.__init__ cannot be called: {error}.") from None
    return game_class(*arguments, **keywords)


def _require_parameter(game_class: type, name: str) -> None:
    if name not in declared_parameters(game_class, LightningModule):
        raise InputError(f"This run set the parameter {name}, which {game_class.__name__} no longer has.")


def _pack(value: Any, within: tuple[int, ...] = ()) -> tuple[str, Any]:
    """(kind, content), which torch loads under `weights_only=True`."""
    if id(value) in within or isinstance(value, BaseGame | Enum | type):
        return _NOT_DATA
    within = (*within, id(value))
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, float, complex, str):
        return "plain", value
    if isinstance(value, Tensor):
        return "tensor", value.detach().cpu().clone()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return "array", torch.from_numpy(value.copy())
    if isinstance(value, PurePath):
        return "path", str(value)
    if isinstance(value, Mapping):
        return "dict", [(_pack(key, within), _pack(entry, within)) for key, entry in value.items()]
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return "tuple" if isinstance(value, tuple) else "list", [_pack(entry, within) for entry in value]
    helper = isinstance(value, nn.Module | SimpleNamespace) or is_users(type(value).__module__)
    if helper and hasattr(value, "__dict__"):
        return "object", {name: _pack(entry, within) for name, entry in vars(value).items()}
    return _NOT_DATA


def _unpack(packed: tuple[str, Any], made: Any) -> Any:
    """`made` is what __init__ has put in this place. It supplies whatever is not data."""
    kind, content = packed
    if kind == "plain":
        return content
    if kind == "tensor":
        return (
            nn.Parameter(content.clone(), made.requires_grad)
            if type(made) is nn.Parameter
            else content.clone()
        )
    if kind == "array":
        return content.numpy().copy()
    if kind == "path":
        return Path(content)
    if kind in ("list", "tuple"):
        alike = isinstance(made, list | tuple) and len(made) == len(content)
        entries = [_unpack(entry, made[i] if alike else None) for i, entry in enumerate(content)]
        if hasattr(made, "_make") and alike:
            return made._make(entries)
        return entries if kind == "list" else tuple(entries)
    if kind == "dict":
        known = made if isinstance(made, Mapping) else {}
        keys = [_unpack(key, _ABSENT) for key, _ in content]
        if any(key is _ABSENT for key in keys):
            return made
        pairs = zip(keys, content, strict=True)
        filled = copy.copy(made) if isinstance(made, dict) else {}
        filled.clear()
        filled.update(_present({key: _unpack(entry, known.get(key, _ABSENT)) for key, (_, entry) in pairs}))
        return made if known and not isinstance(made, dict) and made == filled else filled
    if kind == "object" and _pack(made)[0] == "object":
        # A copy, since __init__ may have taken an object that others share.
        helper = copy.copy(made)
        fields = {name: _unpack(entry, vars(made).get(name, _ABSENT)) for name, entry in content.items()}
        vars(helper).update(_present(fields))
        return helper
    return made


def _present(values: dict[Any, Any]) -> dict[Any, Any]:
    return {name: value for name, value in values.items() if value is not _ABSENT}
