"""Read H as a formula in the control, by calling the game with a stand-in for it.

The game runs on every call, and all that does not involve the control is computed as usual and enters the
formula as a given tensor. So nothing is assumed from a trial: whatever the game does on this date, with these
agents, is what is read.
"""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.symbolic import algebra
from stackelberg_mfg.equations.symbolic.nodes import Given, Node, Unreadable, control_node, node_of

_NO_DATA = torch.empty(0, device="meta")


class Tape:
    """One call of the game. `like` is shaped like the controls."""

    def __init__(self, like: Tensor) -> None:
        self.like, self.leading = like, like.shape[:-1]
        # Each with the number of its axes that follow the agents'.
        self.given: list[tuple[Tensor, int]] = []
        self.widest = like.dtype

    def read(self, function: Callable[[Tensor], Tensor]) -> Any:
        """The node of a function that gives one number an agent."""
        result = function(self.traced(control_node(self.like.shape[-1]), self.like.dtype))
        if not isinstance(result, Traced) or result.node.entries.ndim:
            raise Unreadable
        return result.node

    def traced(self, node: Node, dtype: torch.dtype) -> "Traced":
        result = Tensor._make_subclass(Traced, _NO_DATA)
        vars(result).update(tape=self, node=node, precision=dtype)
        return result

    def record(self, operation: str, operands: Any, *options: Any) -> "Traced":
        first = operands[0] if type(operands[0]) is Traced else _first_traced(operands)
        axes, dtype, keys = first.node.entries.ndim, first.precision, list[Any]()
        for operand in operands:
            if type(operand) is Traced:
                if operand.node.entries.ndim != axes:
                    raise Unreadable
                keys.append(operand.node)
                dtype = torch.float64 if operand.precision is torch.float64 else dtype
            elif isinstance(operand, Tensor):
                keys.append(self.give(operand, axes))
                if operand.dtype is torch.float64 and operand.ndim:
                    dtype = self.widest = torch.float64
            else:
                keys.append(operand)
        return self.traced(node_of(operation, tuple(keys), options), dtype)

    def give(self, tensor: Tensor, axes: int) -> Given:
        shape = tensor.shape
        # One without data came from the stand-in, by a way that was not seen.
        if len(shape) > len(self.leading) + axes or tensor.is_meta:
            raise Unreadable
        self.given.append((tensor, axes))
        return Given(len(self.given) - 1, shape[-axes:] if axes else ())


class Traced(Tensor):
    """A tensor that depends on the control. It has formulas in place of numbers."""

    tape: Tape
    node: Node
    precision: torch.dtype

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = function.__name__, kwargs or {}
        if function is Tensor.where:
            args = args[1], args[0], args[2]
        if name in _METHODS:
            return _METHODS[name](*args, **kwargs)
        if name in algebra.ELEMENTWISE and not kwargs:
            return _record(name, args)
        if name in _READ_NO_VALUES:
            return function(*map(_blank, args), **kwargs)
        raise Unreadable


def _first_traced(operands: Any) -> Traced:
    return next(operand for operand in operands if type(operand) is Traced)


def _record(operation: str, operands: Any, *options: Any) -> Traced:
    return _first_traced(operands).tape.record(operation, operands, *options)


def _blank(value: Any) -> Any:
    if type(value) is not Traced:
        return value
    return value.tape.like.new_zeros((), dtype=value.precision).expand(value.shape)


def _from_the_end(tensor: Tensor, dim: int, added: int = 0) -> int:
    return dim if dim < 0 else dim - tensor.ndim - added


def _reduction(name: str) -> Callable[..., Traced]:
    return lambda z, dim, keepdim=False: z.tape.record(name, (z,), _from_the_end(z, dim), keepdim)


def _index(z: Traced, index: Any) -> Traced:
    if index[0] is not ...:
        raise Unreadable
    return z.tape.record("index", (z,), *map(_index_key, index[1:]))


def _index_key(part: Any) -> Any:
    if part is None or type(part) is int:
        return part
    if type(part) is slice:
        return slice, part.start, part.stop, part.step
    positions = part.tolist() if isinstance(part, Tensor) else part
    if not all(type(position) is int for position in positions):
        raise Unreadable
    return list, tuple(positions)


def _split(z: Traced, sizes: Any, dim: int) -> tuple[Traced, ...]:
    if _from_the_end(z, dim) != -1:
        raise Unreadable
    ends = [*range(0, z.shape[-1], sizes), None] if isinstance(sizes, int) else [0, *accumulate(sizes)]
    return tuple(_index(z, (..., slice(*pair))) for pair in pairwise(ends))


def _pad(z: Traced, pad: Any, mode: str = "constant", value: float | None = None) -> Traced:
    if mode != "constant" or value:
        raise Unreadable
    return z.tape.record("pad", (z,), *pad)


def _expand(z: Tensor, *sizes: Any) -> Tensor:
    if type(z) is not Traced:
        return z.expand(*sizes)
    shape, leading = sizes if isinstance(sizes[0], int) else sizes[0], z.tape.leading
    if any(size not in (own, -1) for own, size in zip(leading, shape[: len(leading)], strict=True)):
        raise Unreadable
    return z.tape.record("expand", (z,), tuple(shape[len(leading) :]))


def _to(z: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    converted: Tensor = _blank(z).to(*map(_blank, args), **kwargs)
    if type(z) is not Traced:
        return converted
    if not converted.is_floating_point():
        raise Unreadable
    z.tape.widest = torch.promote_types(z.tape.widest, converted.dtype)
    return z.tape.traced(z.node, converted.dtype)


def _matmul(z: Any, matrix: Any) -> Traced:
    """Of each agent's own matrices, or by a matrix or vector that all agents share."""
    if min(z.ndim, matrix.ndim) == len(_first_traced((z, matrix)).tape.leading) + 2:
        return _record("matmul", (z, matrix))
    if type(z) is not Traced or type(matrix) is Traced or matrix.ndim > 2:
        raise Unreadable
    return z.tape.traced(node_of("matmul", (z.node, z.tape.give(matrix, matrix.ndim)), ()), z.precision)


def _norm(z: Traced, p: float = 2, dim: Any = None, keepdim: bool = False, **unused: None) -> Tensor:
    if any(unused.values()):
        raise Unreadable
    norm: Tensor = (z**2 if p in (2, "fro") else z.abs() ** p).sum(dim, keepdim)
    return norm ** (1 / (2 if p in (2, "fro") else p))


def _relu(z: Traced, inplace: bool = False) -> Traced:
    if inplace:
        raise Unreadable
    return _clamp(z, 0)


def _clamp(z: Any, min: Any = None, max: Any = None) -> Traced:
    return _record("clamp", (z, min, max))


_READ_NO_VALUES = {"size", "dim", "zeros_like", "ones_like", "full_like"} | {
    f"new_{kind}" for kind in ("tensor", "zeros", "ones", "full")
}
_METHODS: dict[str, Callable[..., Any]] = {
    **{name: _reduction(name) for name in ("sum", "mean", "prod")},
    "unsqueeze": lambda z, dim: _record("unsqueeze", (z,), _from_the_end(z, dim, 1)),
    "squeeze": lambda z, dim: _record("squeeze", (z,), _from_the_end(z, dim)),
    "unbind": lambda z, dim: tuple(_index(part, (..., 0)) for part in _split(z, 1, dim)),
    "split": _split,
    "chunk": lambda z, chunks, dim: _split(z, -(-z.shape[-1] // chunks), dim),
    "pad": _pad,
    "diag_embed": lambda z: _record("diag_embed", (z,)),
    "cat": lambda parts, dim: _record("cat", parts, _from_the_end(parts[0], dim)),
    "stack": lambda parts, dim: _record("stack", parts, _from_the_end(parts[0], dim, 1)),
    "expand": _expand,
    "expand_as": lambda z, other: _expand(z, other.shape),
    "to": _to,
    "double": lambda z: _to(z, torch.float64),
    "float": lambda z: _to(z, torch.float32),
    "clone": lambda z: z,
    "contiguous": lambda z: z,
    "matmul": _matmul,
    "norm": _norm,
    "linalg_vector_norm": lambda z, ord=2, dim=None, keepdim=False: _norm(z, ord, dim, keepdim),
    "relu": _relu,
    "clamp": _clamp,
    "clip": _clamp,
}

# Operators and the commonest methods skip torch's dispatch, which would cost more than all the rest.
for _name, _operator in {"add": "add", "sub": "sub", "mul": "mul", "div": "truediv", "pow": "pow"}.items():
    for _prefix in ("", "i"):
        setattr(Traced, f"__{_prefix}{_operator}__", lambda a, b, name=_name: a.tape.record(name, (a, b)))
    setattr(Traced, f"__r{_operator}__", lambda a, b, name=_name: a.tape.record(name, (b, a)))
for _name, _member in {
    "__getitem__": _index,
    "sum": _METHODS["sum"],
    "expand": _expand,
    "mT": property(lambda z: z.tape.record("transpose", (z,), -1, -2)),
    "shape": property(lambda z: z.tape.leading + z.node.entries.shape),
    "ndim": property(lambda z: len(z.tape.leading) + z.node.entries.ndim),
    "dtype": property(lambda z: z.precision),
    "device": property(lambda z: z.tape.like.device),
}.items():
    setattr(Traced, _name, _member)
