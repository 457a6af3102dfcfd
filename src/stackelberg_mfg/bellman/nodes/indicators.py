"""A finite game's x, such that `(x * table).sum(-1)` picks entries without a states × states product.

Any other use of that product raises an error. The equations are tried once, and get a plain x if one does.
"""

from typing import Any

import torch
from torch import Tensor


class Indicators(Tensor):
    """The identity matrix, with any leading axes of length one."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __mul__(self, other: Any) -> Any:
        return _Diagonal(self.new_ones(self.shape[:-1])) * other

    __rmul__ = __mul__


class _Diagonal:
    def __init__(self, entries: Tensor) -> None:
        self._entries = entries

    def __mul__(self, other: Any) -> "_Diagonal":
        if isinstance(other, Tensor) and other.ndim >= 2:
            rows, columns = other.shape[-2:]
            other = (
                other[..., 0, :]
                if rows == 1
                else other[..., 0]
                if columns == 1
                else other.diagonal(0, -2, -1)
            )
        return _Diagonal(self._entries * other)

    __rmul__ = __mul__

    def sum(self, dim: int, keepdim: bool = False) -> Tensor:
        if dim != -1:
            raise TypeError("Only the last axis can be summed.")
        return self._entries[..., None] if keepdim else self._entries
