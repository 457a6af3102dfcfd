"""The randomness of a rollout, as a function of a key alone."""

from dataclasses import dataclass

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
)


@dataclass(frozen=True)
class Size:
    agents: int
    populations: int = 1

    def batch(self) -> "Size":
        """Several independent populations in one rollout. Under common noise a draw is one replicate."""
        return self if self.populations > 1 else Size(self.agents, 8 if self.agents >= 1024 else 4)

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


def seed_of(seed: int, stream: str, index: int = 0) -> int:
    return int(np.random.SeedSequence([seed, STREAMS.index(stream), index]).generate_state(1)[0])
