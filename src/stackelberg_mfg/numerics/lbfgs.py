"""Limited-memory BFGS directions in a Gram metric, within a box."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from stackelberg_mfg.numerics.metric import Metric

_MEMORY = 30
# A change of gradient is half believed when it is this many times its error.
_SIGNAL_TO_NOISE = 20


@dataclass
class LBFGS:
    moves: list[Tensor] = field(default_factory=list)
    changes: list[Tensor] = field(default_factory=list)

    def observe(self, move: Tensor, change: Tensor) -> None:
        """Remember a move and the change of gradient that it caused, if the cost curves upward along it."""
        if move @ change > 0:
            self.moves = [*self.moves[1 - _MEMORY :], move]
            self.changes = [*self.changes[1 - _MEMORY :], change]

    def direction(
        self, x: Tensor, gradient: Tensor, metric: Metric, box: tuple[Tensor, Tensor]
    ) -> tuple[Tensor, Tensor | None]:
        """The quasi-Newton step, and the gradient step for the flattest curvature seen.

        The second is a conservative measure of the distance left. It is None while no curvature is known, and
        the first is then only a direction.
        """
        at_low, at_high = x <= box[0], x >= box[1]
        free = ~((at_low & (gradient > 0)) | (at_high & (gradient < 0)))
        while True:
            step, flattest = self._two_loops(gradient, metric, free)
            blocked = (at_low & (step < 0)) | (at_high & (step > 0))
            if not blocked.any():
                return step, None if flattest is None else flattest * metric.solve(gradient, free)
            free &= ~blocked

    def _two_loops(self, gradient: Tensor, metric: Metric, free: Tensor) -> tuple[Tensor, float | None]:
        pairs = [(s * free, y * free) for s, y in zip(self.moves, self.changes, strict=True)]
        # A pair says little about the free entries if its curvature lay mostly in the others.
        pairs = [
            (s, y)
            for (s, y), s0, y0 in zip(pairs, self.moves, self.changes, strict=True)
            if s @ y > 0.5 * (s0 @ y0)
        ]
        if not pairs:
            return -metric.solve(gradient, free), None
        q, weights = gradient * free, []
        for s, y in reversed(pairs):
            weights.append(s @ q / (s @ y))
            q = q - weights[-1] * y
        s, y = pairs[-1]
        step = metric.solve(q, free) * (s @ metric.apply(s) / (y @ metric.solve(y, free))).sqrt()
        for (s, y), weight in zip(pairs, reversed(weights), strict=True):
            step = step + (weight - y @ step / (s @ y)) * s
        moves, changes = (torch.stack(side) for side in zip(*pairs[-5:], strict=True))
        flattest = ((moves * metric.apply(moves)).sum(1) / (moves * changes).sum(1)).max()
        return -step, float(flattest)


def denoised(change: Tensor, along: Tensor, noise: float, metric: Metric) -> Tensor:
    """A change of gradient, drawn toward its part `along` the move as far as it is lost in `noise`."""
    signal = metric.dual_norm(change)
    return torch.lerp(along, change, (signal / (math.hypot(signal, _SIGNAL_TO_NOISE * noise) + 1e-300)) ** 2)
