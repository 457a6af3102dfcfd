"""Standard normals for a population: independent, or balanced to lower the variance of averages."""

import math
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

_SMOOTH_MODES = 32
_SOBOL_BITS = 30


def independent_normals(shape: tuple[int, int, int, int], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float32)


def negated(normals: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda shape, generator: -normals(shape, generator)


def balanced_normals(shape: tuple[int, int, int, int], generator: torch.Generator) -> Tensor:
    """Normals shaped (1 + dates, populations, m, agents) whose averages over agents have little variance.

    Row 0 is for X₀. Agents come in antithetic pairs. X₀ and the slowest cosine modes of each path come from
    a shifted Sobol sequence and are whitened, so that their first two sample moments are exact.
    """
    rows, populations, m, agents = shape
    pairs = math.ceil(agents / 2)
    normals = torch.randn(rows, populations, m, pairs, generator=generator, dtype=torch.float32)
    modes = min(rows - 1, _SMOOTH_MODES, pairs // 4 - 1, 4096 // m - 1)
    if modes > 0:
        chosen = _whiten(_sobol_normals(populations, 1 + modes, m, pairs, generator))
        cosines = _cosines(rows - 1, modes)
        path = normals[1:].view(rows - 1, -1)
        path += cosines @ (chosen[1:].reshape(modes, -1) - cosines.T @ path)
        normals[0] = chosen[0]
    return torch.stack([normals, -normals], -1).flatten(-2)[..., :agents]


def _sobol_normals(populations: int, modes: int, m: int, points: int, generator: torch.Generator) -> Tensor:
    shift = torch.randint(2**_SOBOL_BITS, (populations, modes * m, 1), generator=generator)
    uniform = ((_sobol_digits(modes * m, points) ^ shift).double() + 0.5) / 2**_SOBOL_BITS
    normals: Tensor = torch.erfinv(2 * uniform - 1) * math.sqrt(2)
    return normals.unflatten(1, (modes, m))


def _whiten(normals: Tensor) -> Tensor:
    """(populations, modes, m, points) to (modes, populations, m, points): jointly if points are plenty."""
    _, modes, m, points = normals.shape
    jointly = 4 * modes * m <= points
    groups = normals.flatten(1, 2) if jointly else normals.transpose(1, 2)
    root = torch.linalg.cholesky(groups @ groups.mT / points)
    white: Tensor = torch.linalg.solve_triangular(root, groups, upper=False).float()
    return white.view(normals.shape).transpose(0, 1) if jointly else white.permute(2, 0, 1, 3)


@lru_cache(maxsize=8)
def _sobol_digits(dimension: int, points: int) -> Tensor:
    engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=0)
    uniform = engine.draw(points, dtype=torch.float64)
    # torch rounds the first point to its default dtype, on which the noise must not depend.
    uniform[0] = uniform[0].float()
    digits = (uniform * 2**_SOBOL_BITS).round().long()
    return digits.clamp_max(2**_SOBOL_BITS - 1).T.contiguous()


@lru_cache(maxsize=8)
def _cosines(dates: int, modes: int) -> Tensor:
    angle = (torch.arange(dates, dtype=torch.float64)[:, None] + 0.5) * torch.arange(modes) * math.pi / dates
    return torch.nn.functional.normalize(angle.cos(), dim=0).float()
