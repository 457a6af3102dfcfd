"""What each step's shock does to p. It has mean zero, and is most of the noise in a cost's derivative."""

from itertools import pairwise

import torch
from torch import Tensor

from stackelberg_mfg.particles.cubature import cubature_for
from stackelberg_mfg.particles.euler import Step
from stackelberg_mfg.particles.feedback import Feedback
from stackelberg_mfg.particles.paths import Trajectories


def surprises(paths: Trajectories, steps: list[Step], agents: slice) -> Tensor:
    """A sum whose gradient in each of these agents' states is p there, less p's mean over the last shock."""
    ensemble, cubature = paths.ensemble, cubature_for(paths)
    feedback, members = Feedback(paths.diffusion, paths.strategy, ensemble.forward_pass), ensemble.members
    total = paths.states.new_zeros(())
    for before, step in pairwise(steps):
        with torch.no_grad():
            shock = ensemble.own_shocks[before.date, :, agents]
            taken = shock if before.displacement is None else shock + before.displacement[:, agents]
            nodes = cubature.nodes(shock) - taken
            inputs = step.inputs[..., agents].repeat(1, 1, len(nodes))
            inputs[:, : shock.shape[-1]] += nodes.permute(1, 3, 0, 2).flatten(2)
            p, _ = feedback.costate(step.date, torch.cat([step.inputs[..., :members], inputs], -1))
            mean = cubature.weights @ p.mT[..., members:].unflatten(2, (len(nodes), -1))
            surprise = step.p[:, agents] - mean.mT
        total = total + (surprise * step.x[:, agents]).sum()
    return total
