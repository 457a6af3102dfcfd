"""When the leader has gone far enough: her steps are small beside her functions, or no longer gain."""

from dataclasses import dataclass, field

from torch import Tensor

_STAGNATION = 15
# A function this small is zero but for rounding, and is not to be found more exactly.
_ROUNDING = 1e-9


@dataclass
class StoppingRule:
    # A floor under `size`, for functions to which the leader's weights are only a correction.
    least_size: Tensor | None = None
    # The size of each of her functions: the largest lately, so that an optimum at zero can be reached.
    size: Tensor | None = None
    small_steps: int = 0
    values: list[float] = field(default_factory=list)

    def restart(self) -> None:
        self.small_steps, self.values = 0, []

    def observe(self, value: float, size: Tensor) -> None:
        """Note an accepted point's cost, and the sizes of the leader's functions there."""
        self.values = [*self.values[-_STAGNATION:], value]
        size = size.clamp_min(_ROUNDING) if self.least_size is None else size.maximum(self.least_size)
        self.size = size if self.size is None else size.maximum(0.9 * self.size)

    def relative(self, length: float) -> float:
        """A length, relative to all her functions together."""
        return 0.0 if self.size is None else length / (float(self.size.norm()) + 1e-30)

    def met(self, remaining: Tensor, tolerance: float) -> bool:
        """Called once a step, with the distance that each function seems to have left."""
        assert self.size is not None
        distance = float((remaining / (self.size + 0.1 * self.size.max() + 1e-30)).max())
        self.small_steps = self.small_steps + 1 if distance < tolerance else 0
        return self.small_steps >= 2 or distance < tolerance / 3 or self._stagnant()

    def _stagnant(self) -> bool:
        """Many steps have together gained no more than rounding: what is left of the cost is flat."""
        first, last = self.values[0], self.values[-1]
        return len(self.values) > _STAGNATION and first - last < 3e-6 * abs(last)
