"""How a game declares a feature: by one of these objects, or by a method with a fixed signature.

A plain number or helper of the same name stays the game's own. Wherever a declaration takes a number, it
also takes the name of a parameter or of a property.
"""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from stackelberg_mfg.equations.signatures import SIGNATURES
from stackelberg_mfg.equations.view import as_written, name_of
from stackelberg_mfg.errors import InputError


@dataclass(frozen=True)
class Declaration:
    def resolved(self, game: Any) -> Self:
        """With the game's values in place of their names."""
        return replace(self, **{f.name: self._value(game, getattr(self, f.name)) for f in fields(self)})

    def _value(self, game: Any, given: Any) -> Any:
        if isinstance(given, list | tuple):
            return [self._value(game, entry) for entry in given]
        if not isinstance(given, str):
            return given
        if not hasattr(game, given):
            raise InputError(f"{self} names `{given}`, but {name_of(game)} has no such parameter.")
        return getattr(game, given)


@dataclass(frozen=True)
class Clipped(Declaration):
    """Whatever would pass a bound is put on it. Each end is None, a number, or one of those a component."""

    low: Any = None
    high: Any = None


@dataclass(frozen=True)
class Absorbing(Declaration):
    """An agent whose step ends on or beyond a bound is put on it, and stays there."""

    low: Any = None
    high: Any = None


@dataclass(frozen=True)
class Discounting(Declaration):
    """The rates at which each side discounts its costs, and the payment."""

    agents: Any = 0.0
    principal: Any = 0.0


@dataclass(frozen=True)
class RiskSensitive(Declaration):
    """An agent minimises the certainty equivalent log E exp(aversion × cost) / aversion."""

    aversion: Any


@dataclass(frozen=True)
class Types(Declaration):
    """Agents come in these shares. Each parameter named in `by_type` lists one value a type."""

    shares: Any
    by_type: Sequence[str] = ()
    names: Sequence[str] | None = None

    def resolved(self, game: Any) -> Self:
        return replace(self, shares=self._value(game, self.shares))


# The members that hold declarations, and the kinds that each takes.
DECLARATIONS: dict[str, tuple[type[Declaration], ...]] = {
    "state_bounds": (Clipped, Absorbing),
    "payment_bounds": (Clipped,),
    "discounting": (Discounting,),
    "risk": (RiskSensitive,),
    "types": (Types,),
}


def declared(game: Any, member: str) -> Any:
    """The declaration in this member, with numbers for names, or None. A view gives it in its own terms."""
    value = getattr(game, member, None)
    return value.resolved(as_written(game)) if isinstance(value, Declaration) else None


def declares(game: Any, equation: str) -> bool:
    """Whether the game has this equation with its exact signature. A view that absorbs it sets it to None."""
    if equation in getattr(game, "_declared_here", ()):
        return True
    own = getattr(as_written(game), equation, None)
    if getattr(as_written(game), "_from_format_1", False) or not (
        callable(own) and callable(getattr(game, equation))
    ):
        return False
    try:
        return tuple(inspect.signature(own).parameters) == SIGNATURES[equation]
    except (TypeError, ValueError):
        return False
