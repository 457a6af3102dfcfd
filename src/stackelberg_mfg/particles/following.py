"""Deviations that follow a guide from dynamic programming. Only simulation says what they gain."""

from dataclasses import dataclass

import torch
from torch import Tensor

from stackelberg_mfg.engine.guide import Guide
from stackelberg_mfg.engine.noise import Noise
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.typed import own_dim
from stackelberg_mfg.particles.deviations import Change, gains_of_copies
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.distant_aims import NEAREST
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.euler import Step

# A guide that loses is still worth training if it leads this share of the agents somewhere else.
_STRAYS = 0.01


@dataclass(frozen=True)
class _Following:
    """Along the `carried` components, the guide is moved with the mean of the population's `members`."""

    guide: Guide
    carried: Tensor
    members: int

    def __call__(self, step: Step) -> Tensor:
        x = step.x.double().cpu()
        shock = x[:, : self.members].mean(1, keepdim=True) - self.guide.calm_mean[step.date]
        control = self.guide.control(step.date, (x - self.carried * shock).flatten(0, 1))
        return control.view_as(step.alpha).to(step.alpha) - step.alpha


@torch.no_grad()
def best_following(
    diffusion: Diffusion, strategy: Strategy, noise: Noise, guide: Guide, negligible: float
) -> Change | None:
    """A prize may stay put under common shocks, or move with the crowd. None if neither way promises."""
    members, own = noise.initial.shape[1], torch.arange(diffusion.game.state_dim) < own_dim(diffusion.game)
    trials = []
    for carried in (0 * own, own) if diffusion.game.rho > 0 else (0 * own,):
        following = _Following(guide, carried, members)
        gains, paths = gains_of_copies(Ensemble(diffusion, noise, torch.arange(members)), strategy, following)
        originals, copies = paths.states[..., own].chunk(2, 2)
        apart = (copies - originals).abs() > NEAREST * originals.std((1, 2)).amax(0)
        strays = float(apart.any(-1).any(0).float().mean())
        trials.append((float(gains.mean().nan_to_num(-torch.inf)), strays, following))
    gain, strays, following = max(trials, key=lambda trial: trial[0])
    return following if gain > negligible or strays > _STRAYS else None
