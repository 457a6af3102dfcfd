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
        if self._diverging(error, metric):
            return self.backtrack(x), error
        self.scale = self.least_scale.maximum(size).maximum(error / 100)

        x, residual = self._keep_best(x, residual, metric, follower_first)
        self.anderson.observe(x, residual)
        step = self._step(residual, metric, 0.0)
        half = len(step) // 2
        step[half:] = (
            0 if self._waits(residual, metric, follower_first) else self._step(residual, metric, 1.0)[half:]
        )
        return x + step, error

    def backtrack(self, x: Tensor) -> Tensor:
        """Most of the way back to the best iterate."""
        assert self.best is not None
        self.anderson.last = self.best
        self.since_best += 1
        return torch.lerp(self.best[0], x, 0.25)

    def _diverging(self, error: Tensor, metric: Metric) -> bool:
        if self.best is None:
            return False
        return bool(error[0] > 10 * sizes(self.best[1], metric)[0].maximum(self.scale[0] / 10))

    def _waits(self, residual: Tensor, metric: Metric, follower_first: float) -> bool:
        return metric.norm(residual.chunk(2)[0]) > follower_first * float(self.scale[0])

    def _keep_best(
        self, x: Tensor, residual: Tensor, metric: Metric, follower_first: float
    ) -> tuple[Tensor, Tensor]:
        """Note progress. Without any for long, go back to the best iterate and take shorter steps."""
        relative = sizes(residual, metric) / self.scale
        length, least = float(relative.norm()), math.inf
        if self.best is not None:
            before = sizes(self.best[1], metric) / self.scale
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
            return x, residual
        self.anderson.forget()
        self.anderson.mixing, self.since_best, self.stalled = max(self.anderson.mixing / 2, 0.1), 0, True
        return self.best

    def _step(self, residual: Tensor, metric: Metric, multiplier_weight: float) -> Tensor:
        weights = (torch.tensor([1.0, multiplier_weight]) / self.scale) ** 2

        def weigh(rows: Tensor) -> Tensor:
            return torch.cat(
                [metric.apply(part) * w for part, w in zip(rows.chunk(2, -1), weights, strict=True)], -1
            )

        return self.anderson.step(residual, weigh, _ROUNDING)


def sizes(vector: Tensor, metric: Metric) -> Tensor:
    return torch.tensor([metric.norm(part) for part in vector.chunk(2)], dtype=vector.dtype)
