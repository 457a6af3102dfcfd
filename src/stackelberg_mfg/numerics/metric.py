"""Inner products on weights, from Gram matrices: a step is as long as the change in the function."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor


class Metric:
    """A vector is a run of parts, each shaped (blocks, size, outputs) with a Gram (blocks, size, size)."""

    def __init__(self, grams: Sequence[Tensor], lengths: Sequence[int]) -> None:
        self.grams, self.lengths = list(grams), list(lengths)

    @cached_property
    def _factors(self) -> list[tuple[Tensor, Tensor]]:
        return [torch.linalg.cholesky_ex(gram) for gram in self.grams]

    @property
    def definite(self) -> bool:
        return not any(failure.any() for _, failure in self._factors)

    def apply(self, vectors: Tensor) -> Tensor:
        """G·v, for one vector or for rows of vectors."""
        return self._by_part(vectors, lambda index, part: self.grams[index] @ part)

    def solve(self, vector: Tensor, free: Tensor | None = None) -> Tensor:
        """G⁻¹·v. With a mask, on the free entries alone, and zero on the others."""
        if free is None or free.all():
            return self._by_part(
                vector, lambda index, part: torch.cholesky_solve(part, self._factors[index][0])
            )
        masks = free.split(self.lengths)

        def restricted(index: int, part: Tensor) -> Tensor:
            if masks[index].all():
                return torch.cholesky_solve(part, self._factors[index][0])
            mask = masks[index].view_as(part).mT.to(part)
            grams = self.grams[index][:, None] * mask[..., None] * mask[..., None, :] + torch.diag_embed(
                1 - mask
            )
            solution: Tensor = torch.linalg.solve(grams, (part.mT * mask)[..., None])
            return solution[..., 0].mT

        return self._by_part(vector, restricted)

    def norm(self, vector: Tensor) -> float:
        return float(self.norms(vector).norm())

    def dual_norm(self, gradient: Tensor, free: Tensor | None = None) -> float:
        """The length of the step G⁻¹·gradient."""
        return math.sqrt(max(float(gradient @ self.solve(gradient, free)), 0.0))

    def norms(self, vector: Tensor) -> Tensor:
        """The length of each part."""
        squares = [part.sum() for part in (vector * self.apply(vector)).split(self.lengths)]
        return torch.stack(squares).clamp_min(0).sqrt() if squares else vector

    def _by_part(self, vectors: Tensor, function: Callable[[int, Tensor], Tensor]) -> Tensor:
        if not self.lengths:
            return vectors
        results = []
        for index, part in enumerate(vectors.split(self.lengths, -1)):
            blocks, size, _ = self.grams[index].shape
            # Rows of vectors become further outputs, so that one product serves them all.
            rows = part.reshape(-1, blocks, size, part.shape[-1] // (blocks * size))
            result = function(index, rows.permute(1, 2, 0, 3).flatten(2))
            results.append(result.unflatten(2, (len(rows), -1)).permute(2, 0, 1, 3).reshape(part.shape))
        return torch.cat(results, -1)
