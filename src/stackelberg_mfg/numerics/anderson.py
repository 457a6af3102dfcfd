"""Anderson acceleration of x ← x − r(x). It converges where best responses alone overshoot for ever."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

_MEMORY = 20
_REGULARIZATION = 2e-5


@dataclass
class Anderson:
    """Its secants stay useful when the problem shifts, so only `last` is dropped then."""

    moves: list[Tensor] = field(default_factory=list)
    changes: list[Tensor] = field(default_factory=list)
    last: tuple[Tensor, Tensor] | None = None
    mixing: float = 1.0

    def observe(self, x: Tensor, residual: Tensor) -> None:
        if self.last is not None:
            self.moves = [*self.moves[1 - _MEMORY :], x - self.last[0]]
            self.changes = [*self.changes[1 - _MEMORY :], residual - self.last[1]]
        self.last = x, residual

    def step(self, residual: Tensor, weigh: Callable[[Tensor], Tensor], rounding: float) -> Tensor:
        """The move that zeroes the residual as far as the secants explain it, and mixes in the rest.

        `weigh` applies a metric to rows. If it stacks several along a first axis, there is a move for each.
        """
        if not self.moves:
            return -self.mixing * residual
        moves, changes = torch.stack(self.moves), torch.stack(self.changes)
        weighted = weigh(changes)
        products = weighted @ changes.T
        # Older secants were measured farther away, so they are trusted less.
        damping = _REGULARIZATION * 1.5 ** torch.arange(len(moves) - 1, -1, -1, dtype=products.dtype)
        ridge = torch.diag_embed(damping * products.diagonal(dim1=-2, dim2=-1) + rounding**2)
        mix: Tensor = torch.linalg.solve(products + ridge, weighted @ residual)
        return -mix @ moves - self.mixing * (residual - mix @ changes)

    def keep_last(self, count: int) -> None:
        first = max(len(self.moves) - count, 0)
        self.moves, self.changes = self.moves[first:], self.changes[first:]

    def forget(self) -> None:
        self.moves, self.changes, self.last = [], [], None
