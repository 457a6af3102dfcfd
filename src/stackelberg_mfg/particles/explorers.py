"""The copies that are displaced along ψ, and those that they are compared with.

Where effort moves the state and no noise does, the population shows nothing of how p changes with the state.
So some pairs of copies are kicked off their original's path once, and are compared only from then on. Unlike
added noise, that leaves the value which they measure as it is.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Noise
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.tail import Tail

# The largest kick, as a share of the state's unit.
_KICK = 0.25


class Comparison(NamedTuple):
    """`ahead` and `behind` index the ensemble's agents in pairs. `sides` (dates, agents, 1) is the multiple
    of ψ by which each is displaced, and `kicks` (dates, agents, m) are added to each step."""

    ensemble: Ensemble
    ahead: Tensor
    behind: Tensor
    sides: Tensor
    kicks: Tensor | None = None

    def both_ways(self) -> "Comparison":
        """Half are displaced against ψ, so that the value's curvature cancels without being known."""
        order = torch.randperm(len(self.ahead), generator=torch.Generator().manual_seed(0))
        against, sides = order.to(self.ahead) % 2 == 1, self.sides.clone()
        sides[:, self.ahead[against]] *= -1
        ahead, behind = self.behind.where(against, self.ahead), self.ahead.where(against, self.behind)
        return self._replace(ahead=ahead, behind=behind, sides=sides)


def comparison(diffusion: Diffusion, noise: Noise, copies: int, tail: Tail | None) -> Comparison:
    members, like = noise.initial.shape[1], diffusion.like
    own = torch.arange(copies, device=like.device)
    if not diffusion.noiseless_effort:
        ensemble = Ensemble(diffusion, noise, own, tail=tail)
        active = like.new_zeros(members + ensemble.copies, 1)
        active[members + own] = 1
        pairs = Comparison(ensemble, members + own, own, active.expand(diffusion.dates, -1, -1))
        return pairs if diffusion.additive else pairs.both_ways()

    explorers, dates = (
        own[: max(copies // 4, 1)],
        torch.arange(diffusion.dates + 1, device=like.device)[:, None],
    )
    # A quarter of them start off the path.
    first = ((4 * (explorers // 2 * 2) - len(explorers)) * diffusion.dates // (3 * len(explorers))).clamp_min(
        0
    )
    sides = torch.rand(
        len(explorers), len(diffusion.unit), generator=torch.Generator().manual_seed(0), dtype=torch.float32
    )
    sides = (2 * sides.to(like) - 1)[explorers // 2] * (1 - 2 * (explorers % 2))[:, None]
    kicks = (dates == first)[..., None] * sides * (_KICK * diffusion.unit * diffusion.movable)
    kicks = torch.nn.functional.pad(kicks.repeat(1, 2, 1), (0, 0, copies, 0))

    originals = torch.cat([own, explorers, explorers])
    start = diffusion.within_bounds(noise.initial[:, originals] + kicks[0])
    ensemble = Ensemble(diffusion, noise, originals, start, tail=tail)
    kicks = torch.nn.functional.pad(kicks, (0, 0, members, ensemble.copies - len(originals)))
    moved = members + torch.arange(copies + len(explorers), device=like.device)
    active = like.new_zeros(diffusion.dates, members + ensemble.copies, 1)
    active[:, moved, 0] = (dates[:-1] >= torch.cat([0 * own, first])).to(like)
    return Comparison(
        ensemble, moved, torch.cat([own, moved[-1] + 1 + explorers]), active, kicks[1:]
    ).both_ways()
