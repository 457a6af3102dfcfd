"""A game's types of agent: their shares, and the parameters that differ among them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.declarations import Types
from stackelberg_mfg.equations.view import name_of
from stackelberg_mfg.errors import InputError, unknown_name

# A game's own property called `types` may read its dimension, which in turn asks for its types.
_asking: ContextVar[bool] = ContextVar("asking", default=False)


class AgentTypes:
    """`game` is the user's own, whose parameters `bound` replaces for a while."""

    def __init__(self, game: Any, declaration: Types) -> None:
        self._game = game
        self.shares = _shares(declaration.resolved(game).shares)
        self.count = len(self.shares)
        self.names = _names(declaration.names, self.count)
        named = declaration.by_type
        self.values = {name: self._listed(name) for name in ([named] if isinstance(named, str) else named)}
        tables = {name: game._like.new_tensor(values) for name, values in self.values.items()}
        self._tables = {name: table[:, None] if table.ndim == 1 else table for name, table in tables.items()}

    def games(self) -> list[Any]:
        """For each type, the game as it would be if everyone were of that type."""
        return [self.game(index) for index in range(self.count)]

    def game(self, index: int) -> Any:
        alone = self._game._with_values({name: values[index] for name, values in self.values.items()})
        vars(alone)["_of_one_type"] = True
        return alone

    def index(self, given: Any) -> int:
        """From a type's name or number."""
        if isinstance(given, Integral) and not isinstance(given, bool) and 0 <= int(given) < self.count:
            return int(given)
        if isinstance(given, str) and given in self.names:
            return self.names.index(given)
        raise unknown_name("type", given, {*self.names, *map(str, range(self.count))} - {str(given)})

    @contextmanager
    def bound(self, labels: Tensor | int, agents: tuple[int, ...] = ()) -> Iterator[None]:
        """Within this block each parameter has a row an agent. One label serves for all the `agents`."""
        held = vars(self._game)
        before = {name: held[name] for name in self._tables}
        for name, table in self._tables.items():
            own = table[labels]
            held[name] = own.expand(*agents, *own.shape) if agents else own
        try:
            yield
        finally:
            held.update(before)

    def _listed(self, name: str) -> list[Any]:
        value = self._game._values.get(name)
        if value is None or isinstance(value, bool | str):
            raise InputError(
                f"Types(by_type=...) names `{name}`, which is no numeric parameter of {name_of(self._game)}. "
                "A property that reads such parameters is by type without being named."
            )
        if isinstance(value, list) and len(value) != self.count:
            raise InputError(f"{name} must list one value for each of the {self.count} types, got {value}.")
        return value if isinstance(value, list) else [value] * self.count


def agent_types(game: Any) -> AgentTypes | None:
    """Those that the user's own game declares."""
    if _asking.get() or "_of_one_type" in vars(game):
        return None
    token = _asking.set(True)
    try:
        declaration = getattr(game, "types", None)
        return AgentTypes(game, declaration) if isinstance(declaration, Types) else None
    finally:
        _asking.reset(token)


def each_type(game: Any) -> list[Any]:
    """As `AgentTypes.games`. A game without types is its only one."""
    types = agent_types(game)
    return types.games() if types else [game]


def first_type(game: Any) -> Any:
    """The game with one type's parameters, whose lists all belong to components."""
    types = agent_types(game)
    return types.game(0) if types else game


def _shares(given: Any) -> Tensor:
    try:
        shares = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        shares = torch.empty(0)
    if shares.ndim != 1 or not (shares > 0).all() or not abs(shares.sum() - 1) < 1e-5:
        shown = [float(f"{share:.6g}") for share in shares.flatten().tolist()] if shares.numel() else given
        raise InputError(f"The shares of the types must be positive numbers that sum to 1, got {shown}.")
    return shares / shares.sum()


def _names(given: Any, count: int) -> tuple[str, ...]:
    if given is None:
        return tuple(map(str, range(count)))
    listed = isinstance(given, list | tuple) and all(isinstance(name, str) for name in given)
    if not listed or not len(set(given)) == len(given) == count:
        raise InputError(f"Types(names=...) must hold {count} different names, one a share, got {given!r}.")
    return tuple(given)


def allot_types(shares: Tensor, agents: int, balanced: bool) -> Tensor:
    """Each agent's type. Every leading run of agents holds the types in about the same proportions.

    Those are the shares, except that a `balanced` sample has enough of a rare type to fit its networks on,
    and keeps antithetic pairs together.
    """
    count = len(shares)
    together = 2 if balanced and agents >= 2 * count else 1
    shares = shares.clamp_min(0.5 / count) if balanced else shares
    turns = torch.arange(agents, dtype=shares.dtype)[:, None] / shares
    return (turns.flatten().argsort(stable=True) % count).repeat_interleave(together)[:agents]
