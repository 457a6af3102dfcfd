"""The formulas that a sequence of operations leads to. Each sequence is worked out once."""

from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np
import sympy

from stackelberg_mfg.equations.symbolic import algebra


class Unreadable(Exception):
    """The game does something with its control that has no formula here."""


@dataclass(frozen=True, eq=False)
class Node:
    """The formulas for a tensor's axes after the agents'. Nodes are cached, so they compare by identity."""

    entries: Any


class Given(NamedTuple):
    """A tensor that does not depend on the control: its place on the tape, and its axes after the agents'."""

    slot: int
    shape: tuple[int, ...]


def control_symbols(count: int) -> list[Any]:
    return [sympy.Symbol(f"a_{i}") for i in range(count)]


def given_symbol(slot: int, size: int, entry: int | None = None) -> Any:
    """One of a given tensor's `size` entries, or all of them."""
    return sympy.Symbol(f"c_{slot}_{size}" + ("" if entry is None or size == 1 else f"_{entry}"))


def place_of(symbol: Any) -> tuple[int, int, int | None]:
    """The arguments of `given_symbol`."""
    slot, size, *entry = map(int, symbol.name.split("_")[1:])
    return slot, size, entry[0] if entry else None


@lru_cache(64)
def control_node(count: int) -> Node:
    return Node(np.array(control_symbols(count), dtype=object))


@lru_cache(4096)
def node_of(operation: str, operands: tuple[Any, ...], options: tuple[Any, ...]) -> Node:
    return Node(algebra.apply(operation, [_entries(operand) for operand in operands], options))


def _entries(operand: Any) -> Any:
    if isinstance(operand, Node):
        return operand.entries
    if not isinstance(operand, Given):
        return None if operand is None else algebra.number(operand)
    if (size := prod(operand.shape)) > algebra.MOST_ENTRIES:
        raise Unreadable
    symbols = [given_symbol(operand.slot, size, entry) for entry in range(size)]
    return np.array(symbols, dtype=object).reshape(operand.shape)
