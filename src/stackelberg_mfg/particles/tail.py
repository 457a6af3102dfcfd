"""Importance sampling for a `share_below` at T that few agents contribute to.

A `Tilt` names the direction of the noise that leads there. Beyond its threshold along that direction, members
hand their weight over to copies, whose noise is stratified along it and mirrored across it. The copies
face the population without moving it, and the estimate has no bias for any event, however poor the tilt.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Noise, Tilt, seed_of
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.diffusion import Diffusion

MEMBERS_PER_COPY = 8
_FEWEST_PAIRS = 32
# The width, in standard deviations, over which the weight passes from members to copies.
HANDOVER = 0.5


class Tail(NamedTuple):
    """Further copies, laid out as in `Noise`. `weights` (populations, agents) are the members' and then
    theirs, and sum to one."""

    initial: Tensor
    own: Tensor
    weights: Tensor


class TailPopulation(Population):
    """`weights` are shaped (..., rows, 1). `margins` gets, for each call of `share_below`, how far each row
    is below the level, in deviations of the last step."""

    def __init__(
        self,
        states: Tensor,
        members: int,
        last_step: Callable[[], tuple[Tensor, Tensor]],
        weights: Tensor,
        margins: list[Tensor],
    ) -> None:
        super().__init__(states, members=members, last_step=last_step)
        self._weights, self._margins = weights, margins

    def share_below(self, level: Any, weights: Any = 1.0) -> Tensor:
        assert self._last_step is not None
        margin = self._margin(level, self._combination(weights), *self._last_step(), rows=None)
        self._margins.append(margin)
        return shards.average((self._weights * torch.special.ndtr(margin)).sum(-2, keepdim=True))


def sample_tail(diffusion: Diffusion, noise: Noise, tilts: Sequence[Tilt]) -> Tail | None:
    if not tilts:
        return None
    (populations, members, _), ranks = noise.initial.shape, shards.world_size()
    pairs = ranks * max(members // MEMBERS_PER_COPY // 2, _FEWEST_PAIRS // ranks, 1)
    generator = torch.Generator().manual_seed(seed_of(noise.seed, "tail"))
    directions = torch.stack([tilt.direction for tilt in tilts]).to(diffusion.like)
    normals, weights = [], []
    for index, (tilt, direction) in enumerate(zip(tilts, directions, strict=True)):
        along, weight = (v.to(direction) for v in _stratified(tilt, populations, pairs, generator))
        across = torch.randn(populations, pairs, len(direction), generator=generator, dtype=torch.float32)
        across = across.to(direction) - (across.to(direction) @ direction)[..., None] * direction
        along, weight, across = map(shards.own_share, (along, weight * ranks / 2, across))
        normals.append(torch.cat([along * direction + across, along * direction - across], 1))
        handed = _handed_over(normals[-1] @ directions.T, tilts)
        weights.append(weight[..., 0].repeat(1, 2) * handed[..., index] * (1 - handed[..., :index]).prod(-1))
    weight, kept = (
        torch.cat(weights, 1),
        (1 - _handed_over(_coordinates(diffusion, noise, directions), tilts)).prod(-1),
    )
    # The members' weights are scaled to what is left, so that a share near one is as exact as one near zero.
    taken, total = (shards.average(own.sum(1, keepdim=True)) for own in (weight, kept))
    kept = kept * (1 - taken) / total.clamp_min(1e-9)
    originals = torch.randint(members, (weight.shape[1],), generator=generator)
    return copies_with(diffusion, noise, originals, torch.cat(normals, 1), torch.cat([kept, weight], 1))


def normal_count(diffusion: Diffusion) -> int:
    """How many standard normals make one agent's path: those of X₀, then those of each step."""
    return diffusion.game.state_dim + diffusion.dates * len(diffusion.volatility.sigma)


def copies_with(
    diffusion: Diffusion, noise: Noise, originals: Tensor, normals: Tensor, weights: Tensor
) -> Tail:
    """Copies with these normals (populations, copies, count). A start that is not normal is an original's."""
    m, originals = diffusion.game.state_dim, originals.to(normals.device)
    if (law := diffusion.normal_start) is None:
        initial = noise.initial[:, originals]
    else:
        initial = law.origin + law.unit * normals[..., :m]
    steps = normals[..., m:].unflatten(-1, (diffusion.dates, -1)).permute(2, 0, 3, 1)
    return Tail(initial, diffusion.volatility.own_shocks(steps), weights)


def _stratified(
    tilt: Tilt, populations: int, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Points of an exponential law beyond the threshold, one a stratum, and their weights under N(0, 1)."""
    shift = torch.rand(populations, 1, 1, generator=generator, dtype=torch.float64)
    beyond = 1 - (torch.arange(count)[:, None] + shift) / count
    z = tilt.threshold - tilt.scale * beyond.log()
    return z, (-(z**2) / 2).exp() / math.sqrt(2 * math.pi) / (count * beyond / tilt.scale)


def _handed_over(coordinates: Tensor, tilts: Sequence[Tilt]) -> Tensor:
    """The share of the weight at these coordinates (..., tilts) that each tilt's copies take."""
    u = ((coordinates - coordinates.new_tensor([tilt.threshold for tilt in tilts])) / HANDOVER).clamp(0, 1)
    return u**2 * (3 - 2 * u)


def _coordinates(diffusion: Diffusion, noise: Noise, directions: Tensor) -> Tensor:
    """The members' normals along each direction, shaped (populations, members, directions)."""
    m = diffusion.game.state_dim
    by_shock = directions[:, m:].unflatten(1, (diffusion.dates, -1)) @ diffusion.volatility.inverse_step
    coordinates = (by_shock.transpose(0, 1)[:, None] @ noise.own.mT).sum(0).mT
    if (law := diffusion.normal_start) is None:
        return coordinates
    normals = (noise.initial - law.origin) / law.unit.where(law.unit != 0, 1)
    return coordinates + normals @ directions[:, :m].T
