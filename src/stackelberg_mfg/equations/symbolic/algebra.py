"""torch's operations, on one agent's part of a tensor: a small array of formulas in her control."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import sympy
from sympy import Function, S

# Matrix products and pairs of agents are written out entry by entry, which pays only for small ones.
MOST_ENTRIES = 64
# These have one name in torch and in SymPy.
SMOOTH = ("sqrt", "exp", "log", "sin", "cos", "sinh", "cosh", "tanh")


class Sign(Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Any:
        return S.Zero

    def _eval_power(self, power: Any) -> Any:
        """Also at zero, where the curvature of |z|^1.5 would else be ∞·0."""
        return S.One if power.is_even else None


class Size(Function):  # type: ignore[misc]
    """|z|. SymPy's own takes z to be complex."""

    def fdiff(self, argindex: int = 1) -> Any:
        return Sign(self.args[0])


class IfPositive(Function):  # type: ignore[misc]
    """(z, a, b) is a where z > 0, and b elsewhere."""

    @classmethod
    def eval(cls, z: Any, a: Any, b: Any) -> Any:
        return a if a == b else (a if z > 0 else b) if z.is_number else None

    def _eval_derivative(self, by: Any) -> Any:
        z, a, b = self.args
        return IfPositive(z, a.diff(by), b.diff(by))


def number(value: float) -> Any:
    """Short fractions are exact, so that α²/2 has the slope α and not 1.0·α."""
    short = abs(value) < 1e6 and (64 * value) % 1 == 0
    return sympy.Rational(float(value)) if short else sympy.Float(value)


def _clamp(z: Any, low: Any = None, high: Any = None) -> Any:
    z = z if low is None else IfPositive(low - z, low, z)
    return z if high is None else IfPositive(z - high, high, z)


def _reduced(entries: Any, dim: Any, keepdim: bool = False) -> Any:
    return entries.sum(axis=dim, keepdims=keepdim)


def _expanded(entries: Any, trailing: tuple[int, ...]) -> Any:
    sizes = [own if size == -1 else size for own, size in zip(entries.shape, trailing, strict=True)]
    return np.broadcast_to(entries, sizes)


def _indexed(entries: Any, *index: Any) -> Any:
    """Slices and lists come as tuples after their type, since they could not be keys of a cache."""
    return entries[(..., *(part[0](*part[1:]) if isinstance(part, tuple) else part for part in index))]


def _padded(entries: Any, *widths: int) -> Any:
    pairs = list(zip(widths[::2], widths[1::2], strict=True))[::-1]
    return np.pad(entries, [(0, 0)] * (entries.ndim - len(pairs)) + pairs, constant_values=S.Zero)


_EACH: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "pow": lambda a, b: a**b,
    "neg": lambda z: -z,
    "square": lambda z: z**2,
    "reciprocal": lambda z: 1 / z,
    "rsqrt": lambda z: 1 / sympy.sqrt(z),
    "log1p": lambda z: sympy.log(1 + z),
    "expm1": lambda z: sympy.exp(z) - 1,
    "xlogy": lambda a, b: a * sympy.log(b),
    "sigmoid": lambda z: (1 + sympy.tanh(z / 2)) / 2,
    "softplus": lambda z: IfPositive(z - 20, z, sympy.log(1 + sympy.exp(z))),
    "lerp": lambda a, b, share: a + share * (b - a),
    "addcmul": lambda z, a, b: z + a * b,
    "addcdiv": lambda z, a, b: z + a / b,
    "abs": Size,
    "sign": Sign,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda z, high: _clamp(z, None, high),
    "maximum": _clamp,
    "minimum": lambda z, high: _clamp(z, None, high),
    "where": IfPositive,
    "gt": lambda a, b: IfPositive(a - b, 1, 0),
    "lt": lambda a, b: IfPositive(b - a, 1, 0),
    "ge": lambda a, b: IfPositive(b - a, 0, 1),
    "le": lambda a, b: IfPositive(a - b, 0, 1),
    **{name: getattr(sympy, name) for name in SMOOTH},
}
# These take formulas alone, and broadcast them.
ELEMENTWISE = frozenset(_EACH)

# These take formulas, and then axes that are counted from the end.
_ARRANGING: dict[str, Callable[..., Any]] = {
    "sum": _reduced,
    "mean": lambda entries, dim, keepdim: _reduced(entries, dim, keepdim) / entries.shape[dim],
    "prod": lambda entries, dim, keepdim: entries.prod(axis=dim, keepdims=keepdim),
    "unsqueeze": np.expand_dims,
    "squeeze": lambda entries, dim: entries.squeeze(dim) if entries.shape[dim] == 1 else entries,
    "expand": _expanded,
    "index": _indexed,
    "matmul": np.matmul,
    "transpose": np.swapaxes,
    "pad": _padded,
    "diag_embed": lambda entries: entries[..., None] * np.eye(entries.shape[-1], dtype=int),
    "cat": lambda *parts: np.concatenate(parts[:-1], parts[-1]),
    "stack": lambda *parts: np.stack(parts[:-1], parts[-1]),
}


def apply(operation: str, operands: list[Any], options: tuple[Any, ...]) -> Any:
    if operation in _EACH:
        result = np.frompyfunc(_EACH[operation], len(operands), 1)(*operands)
    else:
        result = _ARRANGING[operation](*operands, *options)
    return np.asarray(np.frompyfunc(S, 1, 1)(result), dtype=object)


def terms(formula: Any, unknowns: set[Any]) -> dict[Any, Any]:
    """The coefficient of each function of the unknowns in a sum. What does not vary with them is dropped."""
    if unknowns.isdisjoint(formula.free_symbols):
        return {}
    if formula.is_Add:
        return reduce(_merged, (terms(part, unknowns) for part in formula.args))
    coefficient, varying = formula.as_independent(*(unknowns & formula.free_symbols), as_Add=False)
    inner = terms(varying, unknowns) if varying.is_Add else {varying: S.One}
    return {function: coefficient * factor for function, factor in inner.items()}


def _merged(total: dict[Any, Any], more: dict[Any, Any]) -> dict[Any, Any]:
    return total | {function: total.get(function, 0) + factor for function, factor in more.items()}


def root(formula: Any, unknown: Any, level: Any = S.Zero) -> Any:
    """Where the formula equals `level`, if it can be undone one operation at a time. Else None."""
    if formula == unknown:
        return level
    varying = [part for part in formula.args if part.has(unknown)]
    sign = next((part for part in varying if isinstance(part, Sign)), None)
    if formula.is_Mul and sign is not None:
        # The slope of a power of |z|.
        factor, size = (formula / sign).as_independent(unknown, as_Add=False)
        base, power = size.as_base_exp()
        if base == Size(*sign.args) and power.is_positive:
            return root(sign.args[0], unknown, Sign(level / factor) * Size(level / factor) ** (1 / power))
    if len(varying) != 1:
        return None
    inner, others = varying[0], [part for part in formula.args if not part.has(unknown)]
    if formula.is_Add:
        return root(inner, unknown, level - sympy.Add(*others))
    if formula.is_Mul:
        return root(inner, unknown, level / sympy.Mul(*others))
    if formula.is_Pow and inner == formula.base:
        power = 1 / formula.exp
        return root(
            inner, unknown, Sign(level) * Size(level) ** power if formula.exp.is_odd else level**power
        )
    inverse = {sympy.exp: sympy.log, sympy.log: sympy.exp, sympy.sinh: sympy.asinh}.get(formula.func)
    return inverse and root(inner, unknown, inverse(level))
