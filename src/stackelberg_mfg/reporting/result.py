"""What figures and loggers read of a solution."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from stackelberg_mfg.equations.declarations import declared

# Arrays are left untyped, so that the command line can read this file without waiting for NumPy.
Curves = Mapping[str, Any]


class Result(Protocol):
    @property
    def game(self) -> Any: ...

    @property
    def settings(self) -> Any: ...

    @property
    def history(self) -> Sequence[Mapping[str, Any]]: ...

    @property
    def curves(self) -> Curves: ...

    @property
    def exact_curves(self) -> Curves: ...

    @property
    def unregulated_curves(self) -> Curves: ...

    @property
    def payment_sample(self) -> tuple[Any, Any] | None: ...

    def summary(self) -> dict[str, Any]: ...

    def simulate(self, N: int) -> Any: ...

    def control(self, t: Any, x: Any) -> Any: ...


def state_names(game: Any) -> Sequence[str]:
    return () if game._dynamics == "diffusion" else tuple(game.states)


def action_names(game: Any) -> Sequence[str]:
    return tuple(game.actions) if game._dynamics == "actions" else ()


def type_names(game: Any) -> Sequence[str]:
    types = declared(game, "types")
    return (types.names or [f"type {index}" for index in range(len(types.shares))]) if types else ()
