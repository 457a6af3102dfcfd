"""The minimum of H, from its formula: in closed form if it is quadratic, and else by Newton steps.

Both give None unless they are sure, which leaves the date to the guarded steps of `newton.py`.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.bounds import Bounds, reflected
from stackelberg_mfg.equations.newton import derivative
from stackelberg_mfg.equations.symbolic.descent import Descent
from stackelberg_mfg.equations.symbolic.factored import Factored
from stackelberg_mfg.equations.symbolic.formula import Formula, as_tensor, formula_of
from stackelberg_mfg.equations.symbolic.nodes import Unreadable
from stackelberg_mfg.equations.symbolic.tracing import Tape
from stackelberg_mfg.numerics import shards

# A game whose formula keeps changing would spend its time on algebra.
_MOST_FORMULAS = 16


class FormulaMinimum:
    def __init__(self, bounds: Bounds | None) -> None:
        self.bounds, self.readable = bounds, True
        self._confirmed: set[int] = set()

    def __call__(self, objective: Callable[[Tensor], Tensor], guess: Tensor) -> Tensor | None:
        if not self.readable:
            return None
        tape = Tape(guess)
        try:
            formula = formula_of(tape.read(objective), guess.shape[-1])
            if id(formula) not in self._confirmed and shards.world_size() == 1:
                self._confirm(formula, tape, objective)
        except Exception:
            # If the fault is the game's own, the call with real controls raises it again.
            self.readable = False
            return None
        closed = formula.quadratic and (formula.separate or self.bounds is None)
        parts = (_vertex(formula, tape) if closed else None) or Descent(formula, tape, self.bounds).minimum()
        if _on_any_rank(parts is None) or parts is None:
            return None
        alpha = _joined(parts, guess)
        return alpha if self.bounds is None else alpha.clamp(*self.bounds)

    def _confirm(self, formula: Formula, tape: Tape, objective: Callable[[Tensor], Tensor]) -> None:
        """A game might treat the stand-in unlike a tensor, so each formula is compared with autograd once."""
        guess = tape.like
        scatter = torch.arange(1, guess.numel() + 1, device=guess.device).to(guess).sin().view(guess.shape)
        with torch.enable_grad():
            trial = reflected(guess + 0.3 * scatter, self.bounds).requires_grad_()
            true = derivative(objective(trial), trial, graph=False)
        with torch.no_grad():
            slopes = formula.slopes(*formula.split(trial.to(tape.widest)), *formula.coefficients(tape))
            error, size = (_joined(slopes, guess) - true).abs(), true.abs()
            wrong = error > torch.finfo(guess.dtype).eps ** 0.5 * (size + size.nanmedian())
        self._confirmed.add(id(formula))
        if wrong.any() or len(self._confirmed) > _MOST_FORMULAS:
            raise Unreadable


def _vertex(formula: Formula, tape: Tape) -> list[Any] | None:
    hessian, pull = formula.linear_system(tape)
    matrix = Factored(formula.pairs, hessian)
    return matrix.solve(pull) if matrix.is_positive() else None


def _joined(parts: list[Any], like: Tensor) -> Tensor:
    if len(parts) > 1:
        # Agents stay next to each other in memory.
        columns = [as_tensor(part, like).expand(*like.shape[:-1], 1).mT for part in parts]
        return torch.cat(columns, -2).mT.to(like.dtype)
    alpha = as_tensor(parts[0], like)
    alpha = alpha if alpha.dtype is like.dtype else alpha.to(like.dtype)
    return alpha if alpha.shape == like.shape else alpha.expand_as(like)


def _on_any_rank(holds: bool) -> bool:
    """The ranks must call the game equally often, as its statistics of μ are sums over them all."""
    return holds if shards.world_size() == 1 else bool(shards.average(torch.tensor(float(holds))) > 0)
