"""The minimum of H, from its formula: in closed form if it is quadratic, and else by plain Newton steps.

Both give None unless they are sure, which leaves the date to the guarded steps of `newton.py`.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.bounds import Bounds, reflected
from stackelberg_mfg.equations.newton import derivative, step_tolerance
from stackelberg_mfg.equations.symbolic.formula import Formula, formula_of
from stackelberg_mfg.equations.symbolic.nodes import Unreadable
from stackelberg_mfg.equations.symbolic.tracing import Tape
from stackelberg_mfg.numerics import shards

_MOST_STEPS = 16
# A game whose formula keeps changing would spend its time on algebra.
_MOST_FORMULAS = 16
_LEAST_CURVATURE = 1e-12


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
        parts = (_vertex(formula, tape) if closed else None) or self._by_newton(formula, tape)
        if parts is None:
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

    def _by_newton(self, formula: Formula, tape: Tape) -> list[Tensor] | None:
        """Only the last step carries a gradient: the implicit one."""
        coefficients, tolerance = formula.coefficients(tape), step_tolerance(tape.like)
        ends = self.bounds and list(
            zip(*(formula.split(end.to(tape.widest)) for end in self.bounds), strict=True)
        )
        alpha = start = formula.split(tape.like.to(tape.widest))
        with torch.no_grad():
            if formula.roots:
                roots = _clamped([_tensor(root, alpha[0]) for root in formula.roots(*coefficients)], ends)
                alpha = [root.where(root.isfinite(), own) for root, own in zip(roots, start, strict=True)]
            for step in range(_MOST_STEPS):
                hessian = formula.hessian(*alpha, *coefficients)
                slopes = formula.slopes(*alpha, *coefficients)
                held = None if formula.separate or not ends else _held(alpha, slopes, ends)
                matrix = _Factored(formula.pairs, hessian, held)
                proposal = _clamped(matrix.step(alpha, slopes), ends)
                # A first step from the guess is seldom the last, so it is not worth the test.
                if (step or formula.roots) and not _on_any_rank(_moving(alpha, proposal, tolerance)):
                    break
                alpha = proposal
            else:
                return None
            # A long step may have crossed a ridge, or left the controls at which H is defined.
            (before,), (after,) = (formula.value(*at, *coefficients) for at in (start, proposal))
            rise = (after - before.nan_to_num(torch.inf)) / (1 + after.abs())
            if _on_any_rank(not rise.max().item() <= 100 * tolerance**2):
                return None
        if not torch.is_grad_enabled():
            return proposal
        return matrix.step(alpha, formula.slopes(*alpha, *coefficients))


def _vertex(formula: Formula, tape: Tape) -> list[Any] | None:
    hessian, pull = formula.linear_system(tape)
    matrix = _Factored(formula.pairs, hessian)
    return matrix.solve(pull) if matrix.is_positive() else None


class _Factored:
    """Each agent's Hessian as L D Lᵀ, entry by entry. `held` is added to the diagonal."""

    def __init__(
        self, pairs: list[tuple[int, int]], entries: list[Any], held: list[Tensor] | None = None
    ) -> None:
        upper, count = dict(zip(pairs, entries, strict=True)), pairs[-1][0] + 1
        self.pivots: list[Any] = []
        self.lower: dict[tuple[int, int], Any] = {}
        for i in range(count):
            pivot = upper[i, i]
            # Without curvature the step is downhill and very long, so it ends on a bound or is refused.
            pivot = (
                pivot.clamp_min(_LEAST_CURVATURE)
                if isinstance(pivot, Tensor)
                else max(pivot, _LEAST_CURVATURE)
            )
            self.pivots.append(pivot if held is None else pivot + held[i])
            later = [j for j in range(i + 1, count) if (i, j) in upper]
            for n, j in enumerate(later):
                self.lower[j, i] = upper[i, j] / self.pivots[i]
                for k in later[n:]:
                    upper[j, k] = upper.get((j, k), 0) - self.lower[j, i] * upper[i, k]

    def is_positive(self) -> bool:
        least = (pivot.min().item() if isinstance(pivot, Tensor) else pivot for pivot in self.pivots)
        flat = not all(pivot > 2 * _LEAST_CURVATURE for pivot in least)
        return not _on_any_rank(flat)

    def solve(self, vector: list[Any]) -> list[Any]:
        vector = list(vector)
        for (j, i), factor in self.lower.items():
            vector[j] = vector[j] - factor * vector[i]
        vector = [v if type(d) is int and d == 1 else v / d for v, d in zip(vector, self.pivots, strict=True)]
        for (j, i), factor in reversed(self.lower.items()):
            vector[i] = vector[i] - factor * vector[j]
        return vector

    def step(self, alpha: list[Tensor], slopes: list[Any]) -> list[Tensor]:
        return [own - step for own, step in zip(alpha, self.solve(slopes), strict=True)]


def _held(alpha: list[Tensor], slopes: list[Any], ends: Any) -> list[Tensor]:
    """An infinite curvature for each control that is pressed against a bound, so that it takes no step."""
    return [
        torch.where(own == torch.where(_tensor(slope, own) > 0, low, high), torch.inf, own.new_zeros(()))
        for own, slope, (low, high) in zip(alpha, slopes, ends, strict=True)
    ]


def _clamped(parts: list[Tensor], ends: Any) -> list[Tensor]:
    return [part.clamp(*end) for part, end in zip(parts, ends, strict=True)] if ends else parts


def _moving(alpha: list[Tensor], proposal: list[Tensor], tolerance: float) -> bool:
    return not all(
        (new - old).div_(old.abs().add_(0.1)).abs_().max().item() <= tolerance
        for old, new in zip(alpha, proposal, strict=True)
    )


def _tensor(value: Any, like: Tensor) -> Tensor:
    return value if isinstance(value, Tensor) else like.new_tensor(value)


def _joined(parts: list[Any], like: Tensor) -> Tensor:
    if len(parts) > 1:
        # Agents stay next to each other in memory.
        columns = [_tensor(part, like).expand(*like.shape[:-1], 1).mT for part in parts]
        return torch.cat(columns, -2).mT.to(like.dtype)
    alpha = _tensor(parts[0], like)
    alpha = alpha if alpha.dtype is like.dtype else alpha.to(like.dtype)
    return alpha if alpha.shape == like.shape else alpha.expand_as(like)


def _on_any_rank(holds: bool) -> bool:
    """The ranks must call the game equally often, as its statistics of μ are sums over them all."""
    return holds if shards.world_size() == 1 else bool(shards.average(torch.tensor(float(holds))) > 0)
