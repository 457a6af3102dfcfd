"""The inner fixed point: the follower's weights and the multiplier, for a leader who stands still.

The gradient of L in the multiplier is the follower's equation, and the other way round. Divided by the Gram
matrix, each is a Gauss–Newton step for the other.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from stackelberg_mfg.numerics.anderson import Anderson
from stackelberg_mfg.numerics.evaluation import NEGLIGIBLE
from stackelberg_mfg.numerics.metric import Metric

_PATIENCE = 7
_SLOW = 0.7
_MOST_ITERATIONS = 60
# Relative changes below this are rounding.
_ROUNDING = 3e-5
_HIGHEST_FLOOR = 0.02


def _negligible() -> Tensor:
    return torch.full((2,), NEGLIGIBLE, dtype=torch.float64)


@dataclass
class InnerFixedPoint:
    """Vectors here hold the follower's weights, then the multiplier's. Sizes are pairs in that order."""

    anderson: Anderson = field(default_factory=Anderson)
    # What errors are measured against: the present sizes, but at least the largest at any accepted point.
    scale: Tensor = field(default_factory=_negligible)
    least_scale: Tensor = field(default_factory=_negligible)
    # The iterate with the smallest residual since the last restart: (x, residual).
    best: tuple[Tensor, Tensor] | None = None
    iterations: int = 0
    since_best: int = 0
    stalled: bool = False
    # Residuals that the iteration has failed to get under. Kinks, as from bounds, make them a little ragged.
    noise_floor: Tensor = field(default_factory=lambda: torch.zeros(2, dtype=torch.float64))

    def restart(self) -> None:
        """The equations have changed."""
        self.anderson.last, self.best, self.iterations, self.since_best = None, None, 0, 0
        self.anderson.mixing, self.stalled = min(1.5 * self.anderson.mixing, 1.0), False

    @property
    def exhausted(self) -> bool:
        return self.iterations >= _MOST_ITERATIONS

    def advance(
        self, x: Tensor, gradient: Tensor, metric: Metric, follower_first: float
    ) -> tuple[Tensor, Tensor]:
        """The next iterate, and the sizes of this one's residual.

        While the follower's relative residual exceeds `follower_first`, the multiplier waits: its equation
        depends on the follower's weights, but not the other way round.
        """
        residual = torch.cat([metric.solve(part) for part in reversed(gradient.chunk(2))])
        error, size = sizes(residual, metric), sizes(x, metric)
        self.iterations += 1
        self.stalled = self.stalled or self.exhausted
        # The sizes of the best residual so far, in the present metric.
        least = None if self.best is None else sizes(self.best[1], metric)
        if least is not None and error[0] > 10 * least[0].maximum(self.scale[0] / 10):
            return self.backtrack(x), error
        self.scale = self.least_scale.maximum(size).maximum(error / 100)

        left = error
        if self._note_progress(x, residual, error, least, follower_first):
            assert self.best is not None
            x, residual = self.best
            left = sizes(residual, metric)
        self.anderson.observe(x, residual)
        alone, together = (step.chunk(2) for step in self._steps(residual, metric))
        waits = left[0] > follower_first * self.scale[0]
        return x + torch.cat([alone[0], torch.zeros_like(alone[1]) if waits else together[1]]), error

    def backtrack(self, x: Tensor) -> Tensor:
        """Most of the way back to the best iterate."""
        assert self.best is not None
        self.anderson.last = self.best
        self.since_best += 1
        return torch.lerp(self.best[0], x, 0.25)

    def _note_progress(
        self, x: Tensor, residual: Tensor, error: Tensor, best_error: Tensor | None, follower_first: float
    ) -> bool:
        """Says whether there has long been none. Then steps get shorter, and start from the best iterate."""
        relative = error / self.scale
        length, least = float(relative.norm()), math.inf
        if best_error is not None:
            before = best_error / self.scale
            # If the multiplier waits at either iterate, only the follower's residual counts.
            waits = max(relative[0], before[0]) > follower_first
            length, least = (float(pair[0] if waits else pair.norm()) for pair in (relative, before))
        self.since_best = 0 if length < 0.8 * least else self.since_best + 1
        if length < least or self.best is None:
            self.best = x, residual
        if length > _SLOW * least:
            # Secants from before the restart, or from farther away, no longer describe these equations.
            self.anderson.keep_last(
                min(self.iterations - 2, 2) if self.since_best > 2 else self.iterations - 2
            )
        if self.since_best >= _PATIENCE // 2 and relative.max() < _HIGHEST_FLOOR:
            self.noise_floor = self.noise_floor.maximum(1.5 * relative * self.scale).minimum(
                _HIGHEST_FLOOR * self.scale
            )
        if self.since_best < _PATIENCE:
            return False
        self.anderson.forget()
        self.anderson.mixing, self.since_best, self.stalled = max(self.anderson.mixing / 2, 0.1), 0, True
        return True

    def _steps(self, residual: Tensor, metric: Metric) -> Tensor:
        """Anderson's moves: for the follower's residual alone, and for both."""

        def weigh(rows: Tensor) -> Tensor:
            both = metric.apply(rows.unflatten(-1, (2, -1))) / self.scale[:, None] ** 2
            return torch.stack([both * both.new_tensor([[1], [0]]), both]).flatten(-2)

        return self.anderson.step(residual, weigh, _ROUNDING).expand(2, -1)


def sizes(vector: Tensor, metric: Metric) -> Tensor:
    parts = vector.view(2, -1)
    return (parts * metric.apply(parts)).sum(1).clamp_min(0).sqrt()
