"""Where rare events lie in an agent's noise: the likeliest path to each, by Hasofer and Lind's iteration."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Size, Tilt
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.hamiltonian import derivative
from stackelberg_mfg.equations.typed import typed
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.paths import Trajectories
from stackelberg_mfg.particles.tail import (
    HANDOVER,
    MEMBERS_PER_COPY,
    TailPopulation,
    copies_with,
    normal_count,
)

_MEMBERS, _PROBES = 128, 64
_MOST_EVENTS = 3
_MOST_ITERATIONS = 4
# Copies must promise at least this many times less variance than members.
_LEAST_GAIN = 2.0
# Beyond this many standard deviations, weights underflow in single precision.
_FARTHEST = 9.0


class _Plane(NamedTuple):
    """A margin as level + slope·normals, which is negative for most agents. `misfit` is the variance left."""

    level: float
    slope: Tensor
    misfit: float

    @property
    def likeliest(self) -> Tensor:
        """The likeliest normals of an agent who ends beyond the level, given a last step of variance one."""
        return -self.level * self.slope / (1 + self.slope @ self.slope)


def find_tilts(diffusion: Diffusion, strategy: Strategy, seed: int) -> tuple[Tilt, ...]:
    """For the rare events that the principal's terminal cost counts."""
    if not _has_tail(diffusion):
        return ()
    tilts = []
    planes = _planes(diffusion, strategy, seed, diffusion.like.new_zeros(normal_count(diffusion)))
    for event, plane in enumerate(planes):
        side = -1.0 if plane.level > 0 else 1.0
        plane, point = plane._replace(level=side * plane.level, slope=side * plane.slope), 0 * plane.slope
        for _ in range(_MOST_ITERATIONS):
            settled = (plane.likeliest - point).norm() < 0.3 or (plane.misfit < 0.01 and not point.any())
            if settled or not plane.likeliest.isfinite().all():
                break
            point = plane.likeliest * min(1.0, _FARTHEST / float(plane.likeliest.norm()))
            level, slope, misfit = _planes(diffusion, strategy, seed, point)[event]
            plane = _Plane(side * level, side * slope, misfit)
        if tilt := _tilt(plane):
            tilts.append(tilt)
        if len(tilts) == _MOST_EVENTS:
            break
    return tuple(tilts)


def _has_tail(diffusion: Diffusion) -> bool:
    """Whether that cost reads `share_below`, of agents who each have one law of independent normals."""
    game = diffusion.game
    if game.rho > 0 or diffusion.walls or diffusion.aversion or typed(game):
        return False
    margins: list[Tensor] = []
    x, step = diffusion.first_agents()[0], torch.diag(diffusion.unit)
    mu = TailPopulation(x, x.shape[1], lambda: (x, step), torch.ones_like(x[..., :1]) / x.shape[1], margins)
    game.principal_terminal_cost(x, diffusion.at_rest(mu), diffusion.neutral_policy(x))
    return bool(margins)


def _planes(diffusion: Diffusion, strategy: Strategy, seed: int, point: Tensor) -> list[_Plane]:
    """Each margin's best linear fit, on agents whose normals scatter about this point."""
    noise, generator = diffusion.draw(Size(_MEMBERS), seed), torch.Generator().manual_seed(seed)
    scatter = torch.randn(_PROBES // 2, len(point), generator=generator, dtype=torch.float32).to(point)
    weights = torch.cat([point.new_ones(1, _MEMBERS) / _MEMBERS, point.new_zeros(1, _PROBES)], 1)
    with torch.enable_grad():
        point = point.clone().requires_grad_()
        normals = point + torch.cat([scatter, -scatter])
        probes = copies_with(diffusion, noise, torch.arange(_PROBES), normals[None], weights)
        paths = Trajectories(Ensemble(diffusion, noise, tail=probes), strategy)
        diffusion.game.principal_terminal_cost(paths.final_state, paths.final, paths.policy[-1])
        margins = [margin[0, _MEMBERS:, 0] for margin in paths.ensemble.margins]
        slopes = [derivative(margin / _PROBES, point, graph=False) for margin in margins]
    rests = [(margin - normals @ slope).detach() for margin, slope in zip(margins, slopes, strict=True)]
    return [_Plane(float(r.mean()), slope, float(r.var())) for r, slope in zip(rests, slopes, strict=True)]


def _tilt(plane: _Plane) -> Tilt | None:
    """None if members do about as well."""
    steepness, distance = float(plane.slope.norm()), float(plane.likeliest.norm())
    if not (steepness > 0 and plane.level < 0 and distance < _FARTHEST):
        return None
    # How widely those who end beyond the level scatter along the slope, on the near side.
    blur = math.sqrt((1 + plane.misfit) / (1 + plane.misfit + steepness**2))
    threshold = max(distance - 2.5 * blur - HANDOVER, -HANDOVER)
    scale = max(distance - threshold, 1.0)
    copies = math.exp(-(distance - threshold) / scale) / scale / MEMBERS_PER_COPY
    members = math.exp(-(distance**2) / 2) / math.sqrt(2 * math.pi)
    # Strata remove all the variance that the plane explains.
    unexplained = plane.misfit / (1 + plane.misfit)
    worthwhile = distance > 1 and copies > _LEAST_GAIN * members * unexplained
    return Tilt((plane.slope / steepness).cpu(), threshold, scale) if worthwhile else None
