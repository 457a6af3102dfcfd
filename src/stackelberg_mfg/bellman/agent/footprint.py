"""How large the tensors of a user's equation are, so that it can be called on as much at once as fits."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor
from torch.overrides import TorchFunctionMode

# About as much as the cache holds.
_NUMBERS_A_CALL = 2_000_000


class Footprint(NamedTuple):
    """Numbers alive at once for one date: those that all choices share, and those of each choice."""

    shared: float = 0.0
    per_choice: float = _NUMBERS_A_CALL

    @classmethod
    def measure(cls, call: Callable[[int], object]) -> "Footprint":
        """`call` evaluates the equation on one date, for that many choices."""
        one, two = (_numbers(call, choices) for choices in (1, 2))
        return cls(max(2 * one - two, 0), max(two - one, 1))

    def dates_a_call(self, choices: int, copies: int) -> int:
        return max(1, int(_NUMBERS_A_CALL / (copies * (self.shared + self.per_choice * choices))))

    @property
    def choices_a_call(self) -> int:
        return max(1, int(4 * _NUMBERS_A_CALL / self.per_choice))


class _Sizes(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.largest = self.total = 0

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        result = function(*arguments, **(keywords or {}))
        if (
            isinstance(result, Tensor)
            and result._base is None
            and not any(result is given for given in arguments)
        ):
            self.largest, self.total = max(self.largest, result.numel()), self.total + result.numel()
        return result


def _numbers(call: Callable[[int], object], choices: int) -> float:
    with _Sizes() as sizes:
        call(choices)
    # Most intermediate results die at once, but a dictionary of rates keeps all of its own.
    return max(sizes.largest, sizes.total / 8)
