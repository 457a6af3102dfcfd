"""Systemic risk: a Riccati equation for each currency, and normal reserves at time T."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from stackelberg_mfg.exact import common
from stackelberg_mfg.exact.common import Array, ExactSolution
from stackelberg_mfg.models import SystemicRisk


@dataclass(frozen=True)
class Response:
    """The banks' equilibrium under a policy λ(t). Rows are times, with T included except in `feedback`.

    With d = X̄ − X, the control is feedback·d and the value is Σ eta·d²/2 + value_offset.
    """

    principal_cost: float
    default_probability: float
    eta: Array
    feedback: Array
    value_offset: Array
    mean: Array
    variance: Array  # of each component, within one population
    mean_value: Array


def response(game: SystemicRisk, policy: ArrayLike) -> Response:
    p = _parameters(game)
    lam = common.table(policy, p.steps, p.m)
    eta, feedback = _riccati(p, lam)
    contraction = 1 - (p.a + feedback) * p.dt
    step_variance = np.diag(p.own_covariance) * p.dt
    variance = np.empty_like(eta)
    variance[0] = p.x0_std**2
    for n in range(p.steps):
        variance[n + 1] = contraction[n] ** 2 * variance[n] + step_variance
    offset = common.remaining(eta[1:] @ step_variance / 2)
    default = _default(p, contraction)[0]
    return Response(
        principal_cost=float(((lam - p.lambda_aim) ** 2).sum() * p.dt + p.gamma * default),
        default_probability=default,
        eta=eta,
        feedback=feedback,
        value_offset=offset,
        mean=common.table(p.x0, p.steps + 1, p.m),
        variance=variance,
        mean_value=(eta * variance).sum(1) / 2 + offset,
    )


def optimum(game: SystemicRisk) -> ExactSolution:
    p = _parameters(game)
    bound = common.table(np.sqrt(p.epsilon), p.steps, p.m)
    aim = common.table(p.lambda_aim, p.steps, p.m).clip(-bound, bound)
    # The cost is not convex, so also start from the bound that makes defaults rarest.
    safest = bound if p.weights @ p.x0 >= p.D else -bound
    policy = common.minimise(lambda lam: _cost_and_gradient(p, lam), [aim, safest], p.dt, -bound, bound)
    best = response(game, policy)
    return common.solution(
        best.principal_cost,
        best.mean_value,
        policy=policy,
        mean_state=best.mean,
        mean_control=np.zeros_like(policy),
    )


def gain_from_shift(game: SystemicRisk, policy: ArrayLike, shift: ArrayLike, *, everyone: bool) -> float:
    """What a bank gains by best-responding instead of playing the equilibrium feedback plus `shift`.

    With `everyone`, the whole population plays the shifted control, and so X̄ drifts.
    """
    p = _parameters(game)
    lam, shifts = common.table(policy, p.steps, p.m), common.table(shift, p.steps, p.m)
    eta, _ = _riccati(p, lam)
    curvature = 1 + eta[1:] * p.dt
    best_shift = np.zeros_like(shifts)
    if everyone:
        value_slope = np.zeros(p.m)  # in d, at d = 0
        for n in reversed(range(p.steps)):
            best_shift[n] = (eta[n + 1] * shifts[n] * p.dt + value_slope) / curvature[n]
            value_slope = (1 - (p.a + lam[n]) * p.dt) * best_shift[n]
    return float((curvature * (shifts - best_shift) ** 2).sum() * p.dt / 2)


def _parameters(game: SystemicRisk) -> SimpleNamespace:
    p = common.parameters(game)
    p.m = game.state_dim
    for name in ("a", "c", "epsilon", "lambda_aim", "weights", "x0", "x0_std"):
        setattr(p, name, np.broadcast_to(getattr(p, name), p.m).astype(float))
    sigma = p.sigma if np.ndim(p.sigma) == 2 else p.sigma * np.eye(p.m)
    p.own_covariance = (1 - p.rho**2) * sigma @ sigma.T
    p.common_covariance = p.rho**2 * sigma @ sigma.T
    return p


def _riccati(p: SimpleNamespace, lam: Array) -> tuple[Array, Array]:
    eta, feedback = np.empty((p.steps + 1, p.m)), np.empty_like(lam)
    eta[-1] = p.c
    decay = 1 - p.a * p.dt
    for n in reversed(range(p.steps)):
        pull = lam[n] + eta[n + 1] * decay
        feedback[n] = pull / (1 + eta[n + 1] * p.dt)
        eta[n] = p.dt * (p.epsilon - pull * feedback[n]) + eta[n + 1] * decay**2
    return eta, feedback


def _default(p: SimpleNamespace, contraction: Array) -> tuple[float, Array, Array]:
    """The default probability, how Σ weights·X_T is exposed to each state, and the gradient in that."""
    exposure = np.vstack([p.weights, contraction[::-1]]).cumprod(axis=0, dtype=np.float64)[::-1]
    weighted = np.vstack([exposure[0] * p.x0_std**2, exposure[1:] @ p.own_covariance * p.dt])
    variance = (exposure * weighted).sum() + p.T * p.weights @ p.common_covariance @ p.weights
    score = (p.D - p.weights @ p.x0) / np.sqrt(variance)
    density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
    return float(ndtr(score)), exposure, -density * score / variance * weighted


def _cost_and_gradient(p: SimpleNamespace, lam: Array) -> tuple[float, Array]:
    eta, feedback = _riccati(p, lam)
    contraction = 1 - (p.a + feedback) * p.dt
    default, exposure, by_exposure = _default(p, contraction)
    curvature = 1 + eta[1:] * p.dt

    # The exposures and η both run backwards in time, so their adjoints run forwards.
    gradient = np.empty_like(lam)
    exposure_adjoint, eta_adjoint = by_exposure[0], np.zeros(p.m)
    for n in range(p.steps):
        by_pull = -p.dt * exposure_adjoint * exposure[n + 1] / curvature[n]
        gradient[n] = by_pull - 2 * p.dt * feedback[n] * eta_adjoint
        eta_adjoint = (by_pull + eta_adjoint * contraction[n]) * contraction[n]
        exposure_adjoint = exposure_adjoint * contraction[n] + by_exposure[n + 1]
    off_aim = lam - p.lambda_aim
    return (off_aim**2).sum() * p.dt + p.gamma * default, 2 * p.dt * off_aim + p.gamma * gradient
