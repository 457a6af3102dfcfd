"""The randomness of a rollout, as a function of a key alone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

# Each purpose draws from its own stream, so that no score is measured on noise that was trained on.
STREAMS = (
    "weights",
    "training",
    "calibration",
    "score",
    "best_response",
    "stationarity",
    "user",
    "features",
    "analysis",
    "tail",
)
# Larger batches save no time, and would set a run's peak memory.
_NUMBERS_A_BATCH = 4_000_000


@dataclass(frozen=True)
class Size:
    agents: int
    populations: int = 1

    def batch(self, path_length: int = 1) -> "Size":
        """Several independent populations in one rollout, for paths of so many numbers.

        Under common noise a draw is one replicate.
        """
        if self.populations > 1:
            return self
        fitting = max(_NUMBERS_A_BATCH // (self.agents * path_length), 1)
        return Size(self.agents, min(8 if self.agents >= 1024 else 4, fitting))

    def replicates(self, values: Tensor) -> Tensor:
        """Independent replicates along the last axis, from a value for each population of a `batch`."""
        return values.mean(-1, keepdim=True) if self.populations > 1 else values


@dataclass(frozen=True)
class Noise:
    """X₀ (populations, agents, m), and the increments σΔW (dates, populations, agents or 1, m).

    Where the volatility varies, they are ΔW alone, with a column for each noise.
    """

    initial: Tensor
    own: Tensor
    common: Tensor | None
    # For whatever else a rollout draws.
    seed: int = 0


class Tilt(NamedTuple):
    """Where a rare event lies: beyond `threshold` along a unit vector of an agent's standard normals, and
    within a few times `scale` of it."""

    direction: Tensor
    threshold: float
    scale: float


def seed_of(seed: int, stream: str, index: int = 0) -> int:
    return int(np.random.SeedSequence([seed, STREAMS.index(stream), index]).generate_state(1)[0])
