"""Equations that multiply by a single-precision table of their own must still work in double precision."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only


class _Promoted(TorchFunctionMode):
    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        try:
            return function(*arguments, **(keywords or {}))
        except RuntimeError:
            arguments, keywords = tree_map_only(Tensor, _promoted, (arguments, keywords or {}))
            return function(*arguments, **keywords)


def _promoted(tensor: Tensor) -> Tensor:
    return tensor.double() if tensor.dtype == torch.float32 else tensor


def promoting(equation: Callable[..., Any]) -> Callable[..., Any]:
    """The equation, with any operation that refuses mixed precisions repeated in double."""

    @wraps(equation)
    def call(*arguments: Any) -> Any:
        try:
            result = equation(*arguments)
        except RuntimeError:
            with _Promoted():
                result = equation(*arguments)
        return _promoted(result) if isinstance(result, Tensor) else result

    return call
