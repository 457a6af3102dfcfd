"""The inner iteration: the follower's weights and the multiplier, for a leader who stands still.

The gradient of L in the multiplier is the follower's equation, and the other way round. Divided by the Gram
matrix, each is a Gauss–Newton step for the other.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from stackelberg_mfg.numerics.anderson import Anderson
from stackelberg_mfg.numerics.metric import Metric
from stackelberg_mfg.numerics.saddle import NEGLIGIBLE

_PATIENCE = 6
_MOST_ITERATIONS = 40


@dataclass
class InnerIteration:
    """Vectors here hold the follower's weights, then the multiplier's. Sizes are pairs in that order."""

    anderson: Anderson = field(default_factory=Anderson)
    scale: Tensor = field(default_factory=lambda: torch.full((2,), NEGLIGIBLE, dtype=torch.float64))
    best: tuple[Tensor, Tensor] | None = None
    iterations: int = 0
    since_best: int = 0
    stalled: bool = False

    def restart(self) -> None:
        """The equations have changed."""
        self.anderson.last, self.best, self.iterations, self.since_best = None, None, 0, 0
        self.anderson.mixing, self.stalled = min(1.5 * self.anderson.mixing, 1.0), False

    @property
    def exhausted(self) -> bool:
        return self.iterations >= _MOST_ITERATIONS

    def advance(self, x: Tensor, gradient: Tensor, metric: Metric, in_turn: float) -> tuple[Tensor, Tensor]:
        """The next iterate, and the sizes of this one's residual.

        While the follower's relative residual exceeds `in_turn`, the multiplier waits.
        """
        residual = torch.cat([metric.solve(part) for part in reversed(gradient.chunk(2))])
        error = sizes(residual, metric)
        self.iterations += 1
        if self.best is None:
            self.scale = self.scale.maximum(sizes(x, metric)).maximum(error)
        waiting = error[0] > in_turn * self.scale[0]
        weight = torch.tensor([1.0, 0.0 if waiting else 1.0], dtype=x.dtype) / self.scale

        def length(vector: Tensor) -> float:
            return float((sizes(vector, metric) * weight).norm())

        def weigh(rows: Tensor) -> Tensor:
            return torch.cat(
                [metric.apply(part) * w**2 for part, w in zip(rows.chunk(2, -1), weight, strict=True)], -1
            )

        least = math.inf if self.best is None else length(self.best[1])
        self.stalled = self.stalled or self.exhausted
        if self.best is not None and error[0] > max(10 * sizes(self.best[1], metric)[0], self.scale[0]):
            return self.retreat(x), error
        if error[0] < self.scale[0]:
            self.scale = self.scale.maximum(sizes(x, metric))
        self.since_best += 1
        if length(residual) < least:
            self.best = x, residual
            self.since_best *= length(residual) > 0.7 * least
        if self.since_best >= _PATIENCE and self.best is not None:
            self.anderson.forget()
            self.anderson.mixing, self.since_best = max(self.anderson.mixing / 2, 0.1), 0
            (x, residual), self.stalled = self.best, True
        self.anderson.observe(
            x, residual, lambda change: bool((sizes(change, metric) / self.scale).max() > 1e-5)
        )
        step = self.anderson.step(residual, weigh)
        if waiting:
            step[len(step) // 2 :] = 0
        return x + step, error

    def retreat(self, x: Tensor) -> Tensor:
        """Most of the way back to the best iterate."""
        assert self.best is not None
        self.anderson.last = self.best
        return torch.lerp(self.best[0], x, 0.25)


def sizes(vector: Tensor, metric: Metric) -> Tensor:
    return torch.tensor([metric.norm(part) for part in vector.chunk(2)], dtype=vector.dtype)
