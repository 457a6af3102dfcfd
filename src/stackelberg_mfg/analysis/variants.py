"""A game with other parameters, also where its own __init__ derives something from them."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any

import torch

from stackelberg_mfg.equations.declarations import declared
from stackelberg_mfg.equations.global_generator import global_generator_seeded
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.models.recipe import recipe_of


def with_parameters(game: BaseGame, changes: Mapping[str, Any]) -> BaseGame:
    """A checked copy without a solver. Raises `InputError` if the game refuses the values."""
    for name in changes.keys() - game.parameter_values().keys():
        raise InputError(f"{name} is no parameter of {type(game).__name__}, so it cannot be changed.")
    twin = game.bare_copy() if type(game).__init__ is BaseGame.__init__ else _made_again(game, changes)
    for name, value in changes.items():
        setattr(twin, name, value)
    twin._coupled_controls = game._coupled_controls
    return twin.bare_copy()


def without_payment(game: BaseGame) -> BaseGame:
    twin = with_parameters(game, {"payment": False})
    if declared(twin, "payment_bounds"):
        vars(twin).pop("payment_bounds", None)
        twin.__class__ = _with_members(type(twin), {"payment_bounds": None})
    return twin


def _with_members(kind: Any, members: dict[str, Any]) -> Any:
    return type(kind)(kind.__name__, (kind,), members | {"__module__": kind.__module__})


def _made_again(game: BaseGame, changes: Mapping[str, Any]) -> BaseGame:
    """By its constructor. Whatever was assigned to the game afterwards is assigned again."""
    plain, values = _constructed(game, {}), game.parameter_values()
    assigned = {name: values[name] for name, made in plain.parameter_values().items() if made != values[name]}
    twin = _constructed(game, {name: value for name, value in changes.items() if name not in assigned})
    before, after = recipe_of(plain)["members"], recipe_of(twin)["members"]
    for name, packed in recipe_of(game)["members"].items():
        if not _same(packed, before.get(name)):
            if not _same(before.get(name), after.get(name)):
                raise InputError(f"its constructor does not give {type(game).__name__}.{name} again.")
            assigned[name] = copy.deepcopy(getattr(game, name))
    for name, value in assigned.items():
        setattr(twin, name, value)
    return twin


def _constructed(game: BaseGame, changes: Mapping[str, Any]) -> BaseGame:
    """A value goes in as an argument where the constructor takes it, and else as the class's default."""
    kind, (arguments, keywords) = type(game), copy.deepcopy(game._constructor_arguments)
    signature = inspect.signature(kind.__init__)
    in_order, defaults = list(signature.bind_partial(None, *arguments).arguments)[1:], dict[str, Any]()
    arguments = (
        tuple(changes.get(name, given) for name, given in zip(in_order, arguments, strict=False))
        + (arguments[len(in_order) :])
    )
    for name in changes.keys() - set(in_order):
        (keywords if name in keywords or name in signature.parameters else defaults)[name] = changes[name]
    if defaults:
        kind = _with_members(kind, defaults)
    with global_generator_seeded(0, torch.empty(0)):
        return kind(*arguments, **keywords)


def _same(one: Any, other: Any) -> bool:
    """For the plain data of a recipe. A tensor may have changed its precision."""
    if isinstance(one, torch.Tensor) and isinstance(other, torch.Tensor):
        return one.shape == other.shape and torch.allclose(one, other.to(one), 1e-6, 0, equal_nan=True)
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    return type(one) is type(other) and bool(one == other)
