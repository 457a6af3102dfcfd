"""Newton's method on a formula. Only the last step carries a gradient: the implicit one."""

from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.bounds import Bounds
from stackelberg_mfg.equations.newton import step_tolerance
from stackelberg_mfg.equations.symbolic.bracket import Bracket
from stackelberg_mfg.equations.symbolic.factored import Factored
from stackelberg_mfg.equations.symbolic.formula import Formula, as_tensor
from stackelberg_mfg.equations.symbolic.tracing import Tape

_PLAIN_STEPS, _BRACKETED_STEPS = 16, 60
# How far a control may move, as a multiple of its size.
_REACH = 1000


class Descent:
    """From the controls on the tape. Lists have an entry for each of the formula's unknowns."""

    def __init__(self, formula: Formula, tape: Tape, bounds: Bounds | None) -> None:
        self.formula, self.coefficients = formula, formula.coefficients(tape)
        self.tolerance, self.guess = step_tolerance(tape.like), formula.split(tape.like.to(tape.widest))
        self.ends: Any = bounds and list(
            zip(*(formula.split(end.to(tape.widest)) for end in bounds), strict=True)
        )
        self.start = self._start()

    def minimum(self) -> list[Tensor] | None:
        start = self.start
        found = None if self.formula.kinked else self._plain(start)
        return found or (self._bracketed(start) if self.formula.separate else None)

    @torch.no_grad()
    def _start(self) -> list[Tensor]:
        if self.formula.roots is None:
            return self.guess
        roots = self._clamped(
            [as_tensor(root, self.guess[0]) for root in self.formula.roots(*self.coefficients)]
        )
        return [root.where(root.isfinite(), own) for root, own in zip(roots, self.guess, strict=True)]

    def _plain(self, alpha: list[Tensor]) -> list[Tensor] | None:
        formula = self.formula
        with torch.no_grad():
            for step in range(_PLAIN_STEPS):
                slopes = self._slopes(alpha)
                held = None if formula.separate or not self.ends else _held(alpha, slopes, self.ends)
                matrix = Factored(formula.pairs, formula.hessian(*alpha, *self.coefficients), held)
                proposal = self._clamped(matrix.step(alpha, slopes))
                # A first step from the guess is seldom the last, so it is not worth the test.
                if (step or formula.roots) and not _moving(alpha, proposal, self.tolerance):
                    break
                alpha = proposal
            else:
                return None
        if not self._is_sound(proposal):
            return None
        return matrix.step(alpha, self._slopes(alpha)) if torch.is_grad_enabled() else proposal

    def _bracketed(self, alpha: list[Tensor]) -> list[Tensor] | None:
        formula, kinks = self.formula, self.formula.kinks(self.coefficients, alpha[0])
        with torch.no_grad():
            brackets = [self._bracket(i, alpha, own) for i, own in enumerate(kinks)]
            alpha = [bracket.within(own) for bracket, own in zip(brackets, alpha, strict=True)]
            for _ in range(_BRACKETED_STEPS):
                slopes = self._slopes(alpha)
                matrix = Factored(formula.pairs, formula.hessian(*alpha, *self.coefficients))
                alpha = list(map(Bracket.next, brackets, alpha, slopes, matrix.step(alpha, slopes)))
                if all(bracket.settled.all() for bracket in brackets):
                    break
            else:
                return None
        found = list(map(Bracket.with_kinks, brackets, matrix.step(alpha, self._slopes(alpha)), kinks))
        return found if self._is_sound(self._clamped(found)) else None

    def _bracket(self, i: int, alpha: list[Tensor], kinks: list[Tensor]) -> Bracket:
        bracket = Bracket(alpha[i], self.ends and self.ends[i], self.tolerance)
        for kink in kinks:
            sides = bracket.sides_of(kink)
            bracket.add_kink(
                kink, sides, *(self._slopes([*alpha[:i], side, *alpha[i + 1 :]])[i] for side in sides)
            )
        return bracket

    @torch.no_grad()
    def _is_sound(self, alpha: list[Tensor]) -> bool:
        """A long step may have crossed a ridge, left the controls at which H is defined, or met a plateau."""
        if _moving(self.start, alpha, _REACH):
            return False
        (before,), (after,) = (self.formula.value(*at, *self.coefficients) for at in (self.guess, alpha))
        rise = (after - before.nan_to_num(torch.inf)) / (1 + after.abs())
        return bool(rise.max().item() <= 100 * self.tolerance**2)

    def _slopes(self, alpha: list[Tensor]) -> list[Tensor]:
        return [as_tensor(slope, alpha[0]) for slope in self.formula.slopes(*alpha, *self.coefficients)]

    def _clamped(self, parts: list[Tensor]) -> list[Tensor]:
        return [part.clamp(*end) for part, end in zip(parts, self.ends, strict=True)] if self.ends else parts


def _held(alpha: list[Tensor], slopes: list[Any], ends: Any) -> list[Tensor]:
    """An infinite curvature for each control that is pressed against a bound, so that it takes no step."""
    return [
        torch.where(own == torch.where(slope > 0, low, high), torch.inf, own.new_zeros(()))
        for own, slope, (low, high) in zip(alpha, slopes, ends, strict=True)
    ]


def _moving(alpha: list[Tensor], proposal: list[Tensor], tolerance: float) -> bool:
    return not all(
        (new - old).div_(old.abs().add_(0.1)).abs_().max().item() <= tolerance
        for old, new in zip(alpha, proposal, strict=True)
    )
