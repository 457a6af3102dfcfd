"""What some simulations add to an Euler step. Each takes a step, and returns it with more filled in."""

import torch
from torch import Tensor

from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.networks.network import ForwardPass
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.euler import Step


def displaced(step: Step, displacement: Tensor, played: Tensor | None = None) -> Step:
    """Perturb the copies: `displacement` must be zero for members. `played` is the control that causes it."""
    return step._replace(next_x=step.next_x + displacement, displacement=displacement, played=played)


def with_control(ensemble: Ensemble, step: Step, played: Tensor) -> Step:
    """Let the copies play other controls. `played` must be the recommended one for members."""
    diffusion, arguments = ensemble.diffusion, (step.t, step.x, played, step.mu, step.lam)
    if diffusion.hessian:
        shock = ensemble.motion.shock(step.date, *arguments)
        moved = step.next_x + (shock.total - step.shock.total)
        step = step._replace(
            next_x=moved, shock=shock._replace(sigma=step.shock.sigma), played_sigma=shock.sigma
        )
    return displaced(step, (diffusion.drift(*arguments) - step.drift) * diffusion.dt, played)


def with_second_order(diffusion: Diffusion, step: Step) -> Step:
    """Γ's term in Y, for the move that an observer sees. `foreseen` is its mean, which a deviation causes."""
    hessian, shock, delta = diffusion.hessian, step.shock, step.displacement
    assert hessian is not None
    assert shock.sigma is not None
    gamma, expected = step.costate[..., hessian.m :], hessian.covariances(shock.sigma) * diffusion.dt
    seen = hessian.products(shock.own if delta is None else shock.own + delta)
    step = step._replace(second_order=(gamma * (seen - expected)).sum(-1, keepdim=True))
    if delta is None or step.played_sigma is None:
        return step
    mean = hessian.products(delta) + hessian.covariances(step.played_sigma) * diffusion.dt
    return step._replace(foreseen=(gamma * (mean - expected)).sum(-1, keepdim=True))


def with_hedge(hedge: ForwardPass, step: Step) -> Step:
    """Evaluate the part of z that multiplies the common noise."""
    return step._replace(hedge=hedge(step.date, step.inputs))


def tilt_of(diffusion: Diffusion, step: Step) -> Tensor:
    """R σσᵀp Δt: the shift of her own shock that a risk-sensitive agent acts as if she expected."""
    return _times_covariance(diffusion, step, step.p) * (diffusion.aversion * (1 - diffusion.game.rho**2))


def with_premium(diffusion: Diffusion, step: Step) -> Step:
    """R/2 |z|² Δt, by component: what she asks for bearing a step's risk."""
    premium = step.p * tilt_of(diffusion, step)
    if step.hedge is not None:
        common = diffusion.aversion * diffusion.game.rho**2
        premium = premium + common * step.hedge * _times_covariance(diffusion, step, step.hedge)
    return step._replace(premium=premium / 2)


def _times_covariance(diffusion: Diffusion, step: Step, p: Tensor) -> Tensor:
    if (sigma := step.shock.sigma) is None:
        return (diffusion.volatility.sigma @ diffusion.volatility.sigma.T * diffusion.dt @ p.mT).mT
    z = sigma.values * p if sigma.independent else (sigma.values * p[..., None]).sum(-2)
    return sigma.times(z) * diffusion.dt


def with_curvature(layers: tuple[Tensor, ...], step: Step) -> Step:
    """Evaluate Γ, given its last layer on each date."""
    layer = layers[step.date]
    return step._replace(curvature=torch.bmm(layer, step.features[:, : layer.shape[-1]]).mT)


def with_next_value(ensemble: Ensemble, step: Step) -> Step:
    """Y' = Y − f Δt + z·ΔW. A displacement looks like noise to anyone who sees only the path."""
    assert step.y is not None
    diffusion, shock = ensemble.diffusion, step.shock.own
    z_dw = step.p * (shock if step.displacement is None else shock + step.displacement)
    if step.hedge is not None and step.shock.common is not None:
        z_dw = z_dw + step.hedge * step.shock.common
    if step.premium is not None:
        z_dw = z_dw - step.premium
    if step.second_order is not None:
        z_dw = torch.cat([z_dw, step.second_order], -1)
    f = per_agent(diffusion.game.running_cost(step.t, step.x, step.alpha, step.mu, step.lam), step.x)
    return step._replace(next_y=step.y + (z_dw.sum(-1) - f * diffusion.dt)[..., None])
