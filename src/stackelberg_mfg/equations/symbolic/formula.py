"""H as a formula in the control, and its derivatives, each as a function of few tensor operations."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import sympy
import torch
from torch import Tensor

from stackelberg_mfg.equations.symbolic import algebra
from stackelberg_mfg.equations.symbolic.nodes import Node, Unreadable, control_symbols, given_symbol, place_of
from stackelberg_mfg.equations.symbolic.tracing import Tape

# Controls that interact are eliminated one by one, in a number of operations that is cubic in theirs.
_MOST_INTERACTING = 6

_IN_TORCH = {
    "Sign": torch.sign,
    "Size": torch.abs,
    "IfPositive": lambda z, a, b: torch.where(z > 0, torch.as_tensor(a, dtype=z.dtype, device=z.device), b),
    **{name: getattr(torch, name) for name in (*algebra.SMOOTH, "asinh")},
}

# Each entry is a tensor, or a number if it is the same for all agents.
Function = Callable[..., list[Any]]


class Formula:
    """Its unknowns are the control's components, each with a last axis of length one. Or, if they all enter
    alike and apart, the one unknown is the whole control.

    The other functions take the unknowns, and then the `coefficients`.
    """

    def __init__(self, node: Node, count: int) -> None:
        unknowns = control_symbols(count)
        terms = algebra.terms(node.entries.item(), set(unknowns))
        self.whole = (alike := _alike(terms, unknowns)) is not None
        if alike is not None:
            terms, unknowns = alike, unknowns[:1]

        named: dict[Any, Any] = {}
        value = sympy.Add(*(_name(c, named) * _hoisted(f, unknowns, named) for f, c in terms.items()))
        slopes = [value.diff(unknown) for unknown in unknowns]
        # Its upper triangle, without the zeros off the diagonal.
        hessian = {
            (i, j): bend
            for i, slope in enumerate(slopes)
            for j in range(i, len(unknowns))
            if (bend := slope.diff(unknowns[j])) != 0 or i == j
        }
        self.pairs, self.separate = list(hessian), len(hessian) == len(unknowns)
        if not self.separate and len(unknowns) > _MOST_INTERACTING:
            raise Unreadable
        switches = [switch.args[0] for switch in value.atoms(algebra.Sign, algebra.Size, algebra.IfPositive)]
        self.quadratic = not any(part.has(*unknowns) for part in [*hessian.values(), *switches])

        given = sorted({symbol for c in named for symbol in c.free_symbols}, key=str)
        self._places, names = [place_of(symbol) for symbol in given], list(named.values())
        self._coefficients = _compiled(given, list(named))
        self.value = _compiled([*unknowns, *names], [value])
        self.slopes = _compiled([*unknowns, *names], slopes)
        self.hessian = _compiled([*unknowns, *names], list(hessian.values()))
        # Where each unknown may meet a kink, as far as that can be written down.
        kinks = [
            sorted({algebra.root(switch, unknown) for switch in switches} - {None}, key=str)
            if self.separate
            else []
            for unknown in unknowns
        ]
        self.kinked, self._kinks = any(kinks), [_compiled(names, own) for own in kinks]
        self.roots = self._system = None
        if self.quadratic:
            zero, written_out = dict.fromkeys(unknowns, sympy.S.Zero), {name: c for c, name in named.items()}
            system = [*(-slope.xreplace(zero) for slope in slopes), *hessian.values()]
            self._system = _compiled(given, [entry.xreplace(written_out) for entry in system])
        elif self.separate and None not in (roots := list(map(algebra.root, slopes, unknowns))):
            self.roots = _compiled(names, roots)

    def coefficients(self, tape: Tape) -> list[Any]:
        return self._coefficients(*self._given(tape))

    def linear_system(self, tape: Tape) -> tuple[list[Any], list[Any]]:
        """A quadratic's Hessian, and minus its slopes at zero."""
        assert self._system is not None
        entries = self._system(*self._given(tape))
        return entries[-len(self.pairs) :], entries[: -len(self.pairs)]

    def kinks(self, coefficients: list[Any], like: Tensor) -> list[list[Tensor]]:
        return [[as_tensor(kink, like) for kink in own(*coefficients)] for own in self._kinks]

    def split(self, controls: Tensor) -> list[Tensor]:
        return [controls] if self.whole else list(controls.split(1, -1))

    def _given(self, tape: Tape) -> list[Tensor]:
        values, columns = [], dict[int, Any]()
        for slot, _, entry in self._places:
            if slot not in columns:
                tensor, axes = tape.given[slot]
                tensor = tensor if tensor.dtype is tape.widest else tensor.to(tape.widest)
                if tensor.ndim and axes != 1:
                    tensor = tensor.flatten(-min(axes, tensor.ndim)) if axes else tensor[..., None]
                columns[slot] = tensor if entry is None else tensor.split(1, -1)
            values.append(columns[slot] if entry is None else columns[slot][entry])
        return values


formula_of = lru_cache(256)(Formula)


def as_tensor(value: Any, like: Tensor) -> Tensor:
    return value if isinstance(value, Tensor) else like.new_tensor(value)


def _alike(terms: dict[Any, Any], unknowns: list[Any]) -> dict[Any, Any] | None:
    """One component's terms, with whole vectors for their entries, if that makes all components' the same."""
    count, shared = len(unknowns), None
    for i, unknown in enumerate(unknowns):
        own = {function: c for function, c in terms.items() if unknown in function.free_symbols}
        renamed = {unknown: unknowns[0]}
        for symbol in sympy.Tuple(*own, *own.values()).free_symbols - {unknown}:
            if symbol in unknowns:
                return None
            slot, size, entry = place_of(symbol)
            if size > 1 and (size, entry) != (count, i):
                return None
            renamed[symbol] = given_symbol(slot, size)
        own = {function.xreplace(renamed): c.xreplace(renamed) for function, c in own.items()}
        if shared not in (None, own):
            return None
        shared = own
    return shared


def _name(constant: Any, named: dict[Any, Any]) -> Any:
    return constant if constant.is_number else named.setdefault(constant, sympy.Symbol(f"k_{len(named)}"))


def _hoisted(formula: Any, unknowns: list[Any], named: dict[Any, Any]) -> Any:
    """With a name for each part that no unknown enters, so that iterations do not compute it again."""
    if not formula.has(*unknowns):
        return _name(formula, named)
    if formula.is_Add or formula.is_Mul:
        constant, varying = formula.as_independent(*unknowns, as_Add=formula.is_Add)
        parts = [constant, *formula.func.make_args(varying)]
    else:
        parts = formula.args
    return formula.func(*(_hoisted(part, unknowns, named) for part in parts)) if parts else formula


def _compiled(arguments: list[Any], formulas: list[Any]) -> Function:
    # torch's functions take no plain numbers, and printing must keep every digit of those that remain.
    numbers = {
        part: sympy.Float(part.evalf(17), 17)
        for formula in formulas
        for part in sympy.preorder_traversal(formula)
        if part.is_number and not part.is_Rational
    }
    formulas = [formula.xreplace(numbers) for formula in formulas]
    function: Function = sympy.lambdify(arguments, formulas, [_IN_TORCH, "math"], cse=True, docstring_limit=0)
    return function
