"""What figures and loggers read of a solution."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

# Arrays are left untyped, so that the command line can read this file without waiting for NumPy.
Curves = Mapping[str, Any]


class Result(Protocol):
    @property
    def game(self) -> object: ...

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
