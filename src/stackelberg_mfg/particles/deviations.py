"""Copies of the members who play other controls than their originals, against the same population."""

from collections.abc import Callable

import torch
from torch import Tensor

from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.particles.costs import PathCosts
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.euler import Step
from stackelberg_mfg.particles.extensions import displaced
from stackelberg_mfg.particles.paths import Trajectories

# What every agent would add to her recommended control. The members' rows are ignored.
Change = Callable[[Step], Tensor]


def gains_of_copies(ensemble: Ensemble, strategy: Strategy, change: Change) -> tuple[Tensor, Trajectories]:
    """What each copy pays less than her original, shaped (populations, copies)."""
    diffusion, members = ensemble.diffusion, ensemble.members
    bounds = diffusion.hamiltonian.bounds
    is_copy = (torch.arange(members + ensemble.copies, device=diffusion.like.device) >= members)[:, None]

    def deviate(step: Step) -> Step:
        played = step.alpha + is_copy * change(step)
        played = played if bounds is None else played.clamp(*bounds)
        drift = diffusion.drift(step.t, step.x, played, step.mu, step.lam)
        return displaced(step, (drift - step.drift) * diffusion.dt, played)

    paths = Trajectories(ensemble, strategy, deviate)
    cost = PathCosts(paths).hedged_cost()
    return cost[:, ensemble.originals] - cost[:, members:], paths
