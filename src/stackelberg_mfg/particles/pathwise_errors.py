"""The costate's errors along each path, where a step's noise cannot be integrated out."""

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Noise
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.particles.costs import PathCosts
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.euler import Step
from stackelberg_mfg.particles.extensions import displaced
from stackelberg_mfg.particles.paths import Trajectories


@torch.enable_grad()
def pathwise_errors(diffusion: Diffusion, strategy: Strategy, noise: Noise) -> tuple[Trajectories, Tensor]:
    """As `CostateErrors.errors`, for a copy of each member: the derivative of her residual in each step."""
    members, steps = noise.initial.shape[1], []

    def displace(step: Step) -> Step:
        steps.append(displaced(step, torch.zeros_like(step.x).requires_grad_()))
        return steps[-1]

    paths = Trajectories(Ensemble(diffusion, noise, torch.arange(members)), strategy, displace)
    costs = PathCosts(paths)
    residual = (costs.accrued + costs.utility + costs.curvature_term())[:, members:].sum()
    errors = torch.stack(torch.autograd.grad(residual, [step.displacement for step in steps]))  # type: ignore[arg-type]
    return paths, errors[:, :, members:]
