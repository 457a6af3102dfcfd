"""What some simulations add to an Euler step. Each takes a step, and returns it with more filled in."""

import torch
from torch import Tensor

from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.networks.network import ForwardPass
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.euler import Step


def displaced(step: Step, displacement: Tensor, played: Tensor | None = None) -> Step:
    """Perturb the copies: `displacement` must be zero for members. `played` is the control that causes it."""
    return step._replace(next_x=step.next_x + displacement, displacement=displacement, played=played)


def with_hedge(hedge: ForwardPass, step: Step) -> Step:
    """Evaluate the part of z that multiplies the common noise."""
    return step._replace(hedge=hedge(step.date, step.inputs))


def with_curvature(layers: tuple[Tensor, ...], step: Step) -> Step:
    """Evaluate Γ, given its last layer on each date."""
    layer = layers[step.date]
    return step._replace(curvature=torch.bmm(layer, step.features[:, : layer.shape[-1]]).mT)


def with_next_value(ensemble: Ensemble, step: Step) -> Step:
    """Y' = Y − f Δt + z·ΔW. A displacement looks like noise to anyone who sees only the path."""
    assert step.y is not None
    diffusion, shock = ensemble.diffusion, ensemble.own_shocks[step.date]
    z_dw = step.p * (shock if step.displacement is None else shock + step.displacement)
    if step.hedge is not None and ensemble.common_shocks is not None:
        z_dw = z_dw + step.hedge * ensemble.common_shocks[step.date]
    if diffusion.aversion:
        z_dw = z_dw - diffusion.premium(step.p, step.hedge)
    f = per_agent(diffusion.game.running_cost(step.t, step.x, step.alpha, step.mu, step.lam), step.x)
    return step._replace(next_y=step.y + (z_dw.sum(-1) - f * diffusion.dt)[..., None])
