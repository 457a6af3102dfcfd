"""Small linear systems, one for each agent. Entries that all agents share may be plain numbers."""

from typing import Any

from torch import Tensor

_LEAST_CURVATURE = 1e-12


class Factored:
    """Each agent's Hessian as L D Lᵀ, entry by entry. `held` is added to the diagonal."""

    def __init__(
        self, pairs: list[tuple[int, int]], entries: list[Any], held: list[Tensor] | None = None
    ) -> None:
        upper, count = dict(zip(pairs, entries, strict=True)), pairs[-1][0] + 1
        self.pivots: list[Any] = []
        self._signed: list[Any] = []
        self.lower: dict[tuple[int, int], Any] = {}
        for i in range(count):
            pivot = upper[i, i]
            self._signed.append(pivot)
            # So that a step goes downhill where H is concave too.
            pivot = (
                pivot.abs().clamp_min(_LEAST_CURVATURE)
                if isinstance(pivot, Tensor)
                else max(abs(pivot), _LEAST_CURVATURE)
            )
            self.pivots.append(pivot if held is None else pivot + held[i])
            later = [j for j in range(i + 1, count) if (i, j) in upper]
            for n, j in enumerate(later):
                self.lower[j, i] = upper[i, j] / self.pivots[i]
                for k in later[n:]:
                    upper[j, k] = upper.get((j, k), 0) - self.lower[j, i] * upper[i, k]

    def is_positive(self) -> bool:
        least = (pivot.min().item() if isinstance(pivot, Tensor) else pivot for pivot in self._signed)
        return all(pivot > _LEAST_CURVATURE for pivot in least)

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
