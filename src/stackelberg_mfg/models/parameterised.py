"""The part of a game that keeps its parameters, however and whenever they are assigned."""

import copy
from abc import ABCMeta
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from stackelberg_mfg.errors import InputError, unknown_name
from stackelberg_mfg.models.parameters import declared_parameters, plain_value, with_edits


class _Constructed(ABCMeta):
    """Sees the end of the outermost __init__. Derived from ABCMeta, so that a game may also be an ABC."""

    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        given = _snapshot((arguments, keywords))
        game = super().__call__(*arguments, **keywords)
        game._require_valid_parameters()
        game._constructor_arguments, game._constructed_with = given, game.parameter_values()
        return game


class Parameterised(LightningModule, metaclass=_Constructed):
    """A parameter given as a number stays one. One given as a list becomes a tensor on the game's device."""

    # The class's values when the game was made, the present ones, and those that `validate` last passed.
    _class_values: dict[str, Any]
    _values: dict[str, Any]
    _validated: dict[str, Any] | None
    # What the constructor was called with, and the values that it left.
    _constructor_arguments: tuple[tuple[Any, ...], dict[str, Any]]
    _constructed_with: dict[str, Any]
    # The attributes that are not the user's.
    _inherited: frozenset[str]
    _like: Tensor

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        # Done here, since a user's __init__ may assign before it calls ours, and a dataclass's never does.
        _adapt_dataclass(cls)
        game = super().__new__(cls)
        LightningModule.__init__(game)
        declared = declared_parameters(cls, LightningModule)
        defaults = {name: _default(name, value) for name, value in declared.items()}
        vars(game).update(
            _class_values=defaults,
            _values=dict(defaults),
            _validated=None,
            _constructor_arguments=((), {}),
            _constructed_with={},
            _like=torch.empty(0),
        )
        game._inherited = frozenset({*vars(game), *defaults, "_inherited"})
        for name, value in defaults.items():
            if value is not None:
                setattr(game, name, value)
        return game

    def __init__(self, **parameters: Any) -> None:
        for name, value in parameters.items():
            if name not in self._class_values:
                raise unknown_name(f"parameter of {type(self).__name__}", name, self._class_values)
            setattr(self, name, value)
        self._require_valid_parameters()

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in vars(self).get("_class_values", ()):
            super().__setattr__(name, value)
        elif not (isinstance(value, Tensor) and value is vars(self).get(name)):
            value = self._values[name] = plain_value(name, value, self._class_values[name])
            vars(self)[name] = self._like.new_tensor(value) if isinstance(value, list) else value

    def parameter_values(self) -> dict[str, Any]:
        """The parameters as plain numbers and lists, fit for the constructor."""
        values = {}
        for name, given in self._values.items():
            placed = getattr(self, name)
            if isinstance(given, list):
                values[name] = copy.deepcopy(with_edits(name, given, placed))
            else:
                values[name] = plain_value(name, placed, self._class_values[name])
        return values

    def own_members(self) -> dict[str, Any]:
        """What the user keeps on this instance, other than parameters and cached properties."""
        held = vars(self) | self._modules | self._buffers | self._parameters
        return {
            name: value
            for name, value in held.items()
            if name not in self._inherited
            and not isinstance(getattr(type(self), name, None), cached_property)
            and not name.startswith("_hparams")
        }

    def _with_values(self, values: dict[str, Any]) -> Self:
        """A shallow copy with these parameters, to be read and not kept."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _values=dict(self._values))
        other._forget_cached()
        for name, value in values.items():
            setattr(other, name, value)
        return other

    def _require_valid_parameters(self) -> None:
        """Refuse the parameters as they now stand. Several may have to change together, so not before."""
        if self.parameter_values() != self._validated:
            self._validated = None
            self.validate()
            self._validated = self.parameter_values()

    def validate(self) -> None:
        """Refuse parameters that are out of range, with `require` and `require_positive`."""

    def require(self, name: str, holds: Any, requirement: str) -> None:
        if not torch.as_tensor(holds).all():
            value = self.parameter_values().get(name, getattr(self, name))
            raise InputError(f"{name} {requirement}, got {value}.")

    def require_positive(self, *names: str, or_zero: bool = False) -> None:
        for name in names:
            value = getattr(self, name)
            if or_zero:
                self.require(name, value >= 0, "must not be negative")
            else:
                self.require(name, value > 0, "must be positive")

    def require_single(self, *names: str) -> None:
        for name in names:
            self.require(name, not isinstance(getattr(self, name), Tensor), "must be a single number")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Rebuilt rather than converted, so that double precision does not inherit single's rounding.
        values, self._like = self.parameter_values(), fn(self._like)
        for name, value in values.items():
            setattr(self, name, value)
        self._forget_cached()
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        return self

    def _forget_cached(self) -> None:
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(self)[name]


def _default(name: str, value: Any) -> Any:
    """None for a placeholder such as NaN or (), which the constructor's caller must replace."""
    try:
        return plain_value(name, value, value)
    except InputError:
        return None


def _snapshot(arguments: Any) -> Any:
    """Safe from later edits. What cannot be copied is left out, and `save` then finds out if it mattered."""
    try:
        return copy.deepcopy(arguments)
    except Exception:
        return (), {}


def _adapt_dataclass(cls: type) -> None:
    options = getattr(cls, "__dataclass_params__", None)
    if options is None:
        return
    if options.frozen or vars(cls).get("__slots__"):
        raise InputError(f"{cls.__name__} cannot be frozen or have slots. Write a plain @dataclass.")
    # torch keeps modules in sets, and @dataclass takes a class's hash away.
    if cls.__hash__ is None:
        cls.__hash__ = object.__hash__
