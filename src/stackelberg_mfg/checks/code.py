"""What a game's own code says, read from its bytecode: that has no comments, and needs no source file."""

import dis
import hashlib
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.models.recipe import is_users

_LAYOUT = ("NOP", "EXTENDED_ARG", "RESUME", "NOT_TAKEN")


def class_members(game: BaseGame) -> dict[str, Any]:
    """What the classes below the library's base class define."""
    members: dict[str, Any] = {}
    for owner in reversed(own_classes(game)):
        members |= vars(owner)
    return members


def own_classes(game: BaseGame) -> list[type]:
    return [owner for owner in type(game).__mro__ if owner not in base_class(game).__mro__]


def base_class(game: BaseGame) -> type:
    """Game, FiniteGame or DiscreteGame."""
    return [owner for owner in type(game).__mro__ if "_dynamics" in vars(owner)][-1]


def names_read(game: BaseGame, methods: Iterable[str]) -> set[str]:
    """The attributes that these methods name, or that the code which they call names."""
    return {name for part in _reached(game, methods) if isinstance(part, CodeType) for name in _loads(part)}


def digest(game: BaseGame, method: str) -> str:
    """Changes with the user's code and constants behind a method, and with the version of Python."""
    parts = (_text(part) for part in _reached(game, [method], is_users))
    return hashlib.sha256("\n".join(parts).encode(errors="replace")).hexdigest()[:16]


def _reached(game: BaseGame, methods: Iterable[str], follow: Any = lambda module: True) -> Iterator[Any]:
    """The code of these methods, and the helpers and constants that it leads to."""
    owners = [vars(owner) for owner in own_classes(game)] + [game.own_members()]

    def members(names: Iterable[str]) -> list[Any]:
        found = (owner[name] for name in names for owner in owners if name in owner)
        return [member for member in found if not _is_constant(member)]

    waiting, seen = members(methods), {}
    while waiting:
        part = waiting.pop()
        if id(part) in seen and not _is_constant(part):
            continue
        seen[id(part)] = part
        if _is_constant(part):
            yield part
        elif isinstance(part, FunctionType) and follow(part.__module__ or "__main__"):
            for code in _nested(part.__code__):
                yield code
                waiting += members(_loads(code)) + _globals_used(code, part)
            waiting += [*(part.__defaults__ or ()), *_closed_over(part)]
        else:
            waiting += _code_within(part)


def _globals_used(code: CodeType, function: FunctionType) -> list[Any]:
    used = [function.__globals__[name] for name in code.co_names if name in function.__globals__]
    modules = [vars(part) for part in used if isinstance(part, ModuleType) and is_users(part.__name__)]
    used += [module[name] for module in modules for name in code.co_names if name in module]
    return [part for part in used if not isinstance(part, FunctionType) or is_users(part.__module__ or "")]


def _closed_over(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:
            continue


def _code_within(part: Any) -> list[Any]:
    if isinstance(part, property):
        return [part.fget]
    if isinstance(part, cached_property | partial):
        return [part.func]
    if isinstance(part, staticmethod | classmethod | MethodType):
        return [part.__func__]
    if isinstance(part, ModuleType):
        return []
    owner = part if isinstance(part, type) else type(part)
    if is_users(owner.__module__) and not issubclass(owner, BaseGame):
        return [member for name, member in vars(owner).items() if callable(member) or name[:2] != "__"]
    return [part.__wrapped__] if "__wrapped__" in getattr(part, "__dict__", ()) else []


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _loads(code: CodeType) -> list[str]:
    reading = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")
    return [step.argval for step in dis.get_instructions(code) if step.opname in reading]


def _is_constant(part: Any) -> bool:
    if isinstance(part, tuple | list):
        return all(isinstance(entry, int | float) for entry in part)
    return isinstance(part, int | float | str)


def _text(part: Any) -> str:
    if not isinstance(part, CodeType):
        return repr(part)
    steps = []
    for step in dis.get_instructions(part):
        if step.opname not in _LAYOUT:
            placed = step.opcode in dis.hasjrel or isinstance(step.argval, CodeType | frozenset)
            steps.append(step.opname if placed else f"{step.opname} {step.argval!r}")
    return " ".join(steps)
