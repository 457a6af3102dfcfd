"""Copies of the members who play other controls than their originals, against the same population."""

from collections.abc import Callable

import torch
from torch import Tensor

from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.particles.costs import PathCosts
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.euler import Step
from stackelberg_mfg.particles.extensions import with_control
from stackelberg_mfg.particles.paths import Trajectories
from stackelberg_mfg.particles.tilted import active_copies, distant_gains, nearby_gains

# What every agent would add to her recommended control. The members' rows are ignored.
Change = Callable[[Step], Tensor]


def gains_of_copies(
    ensemble: Ensemble, strategy: Strategy, change: Change, nearby: bool = False
) -> tuple[Tensor, Trajectories]:
    """What each copy pays less than her original, shaped (populations, copies).

    Risk-sensitive copies all get the gain of their run. `nearby` says that they stay near the population.
    """
    diffusion, members = ensemble.diffusion, ensemble.members
    bounds = diffusion.hamiltonian.bounds
    is_copy = (torch.arange(members + ensemble.copies, device=diffusion.like.device) >= members)[:, None]
    tilted = bool(diffusion.aversion and nearby)
    active = active_copies(ensemble) if tilted else is_copy.expand(diffusion.dates, -1, -1)

    def deviate(step: Step) -> Step:
        played = step.alpha + active[step.date] * change(step)
        return with_control(ensemble, step, played if bounds is None else played.clamp(*bounds))

    if tilted:
        gains, paths = nearby_gains(ensemble, strategy, active, deviate)
        return gains.repeat_interleave(ensemble.copied, 1), paths
    paths = Trajectories(ensemble, strategy, deviate)
    if diffusion.aversion:
        return distant_gains(PathCosts(paths)).repeat_interleave(ensemble.copied, 1), paths
    cost = PathCosts(paths).hedged_cost()
    return cost[:, ensemble.originals] - cost[:, members:], paths
