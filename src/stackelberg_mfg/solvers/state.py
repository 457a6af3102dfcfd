"""Dataclasses to and from plain dictionaries, which load under `weights_only=True`."""

from dataclasses import fields, is_dataclass
from typing import Any


def to_plain(state: Any) -> dict[str, Any]:
    values = {field.name: getattr(state, field.name) for field in fields(state)}
    return {name: to_plain(value) if is_dataclass(value) else value for name, value in values.items()}


def fits(state: Any, plain: Any) -> bool:
    """Whether `plain` has the same fields, at every depth."""
    values = {field.name: getattr(state, field.name) for field in fields(state)}
    if not isinstance(plain, dict) or plain.keys() != values.keys():
        return False
    return all(fits(value, plain[name]) for name, value in values.items() if is_dataclass(value))


def restore(state: Any, plain: dict[str, Any]) -> None:
    for field in fields(state):
        if is_dataclass(current := getattr(state, field.name)):
            restore(current, plain[field.name])
        else:
            setattr(state, field.name, plain[field.name])
