"""The emissions tax: the mean capacity is affine in the tax, so the regulator's cost is quadratic."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from numpy.typing import ArrayLike

from stackelberg_mfg.exact import common
from stackelberg_mfg.exact.common import Array, ExactSolution
from stackelberg_mfg.models import EmissionsTax


@dataclass(frozen=True)
class Response:
    """The producers' equilibrium under a tax λ(t). Entries are times, with T included except in controls.

    The value's gradient is mean_gradient + gradient_slope·(X − X̄) + mean_slope·(X̄ − mean), and the control is
    mean_control + feedback·(X − X̄) + mean_feedback·(X̄ − mean). Without common noise X̄ is `mean`.
    """

    principal_cost: float
    mean: Array
    variance: Array  # within one population
    mean_value: Array
    mean_gradient: Array
    gradient_slope: Array
    mean_slope: Array
    mean_control: Array
    feedback: Array
    mean_feedback: Array


def response(game: EmissionsTax, policy: ArrayLike) -> Response:
    p = common.parameters(game)
    lam = common.table(policy, p.steps)[:, 0]
    own, crowd = _Riccati(p, p.q), _Riccati(p, p.q + p.impact)
    mean = crowd.path(p.x0, lam - p.price)
    mean_gradient = crowd.slope * mean + crowd.intercept(lam - p.price)
    control = -mean_gradient[1:] / p.k

    variance = own.variance(p.x0_std**2, (1 - p.rho**2) * p.sigma**2)
    variance_of_mean = crowd.variance(0.0, p.rho**2 * p.sigma**2)[:-1]
    mean_squared = mean[:-1] ** 2 + variance_of_mean
    control_squared = control**2 + own.feedback**2 * variance[:-1] + crowd.feedback**2 * variance_of_mean
    running_cost = p.k / 2 * control_squared + (lam - p.price) * mean[:-1] + p.impact * mean_squared
    running_cost += p.q / 2 * (mean_squared + variance[:-1])
    return Response(
        principal_cost=float((p.damage * mean_squared + p.r * lam**2).sum() * p.dt / 2),
        mean=mean,
        variance=variance,
        mean_value=common.remaining(running_cost * p.dt),
        mean_gradient=mean_gradient,
        gradient_slope=own.slope,
        mean_slope=crowd.slope,
        mean_control=control,
        feedback=own.feedback,
        mean_feedback=crowd.feedback,
    )


def optimum(game: EmissionsTax) -> ExactSolution:
    p = common.parameters(game)
    crowd = _Riccati(p, p.q + p.impact)

    def cost_and_gradient(lam: Array) -> tuple[float, Array]:
        mean = crowd.path(p.x0, lam - p.price)[:-1]
        # The mean's Jacobian in the tax is symmetric, so the adjoint is one more mean path.
        adjoint = crowd.path(0.0, p.damage * mean)[:-1]
        return (p.damage * mean**2 + p.r * lam**2).sum() * p.dt / 2, (adjoint + p.r * lam) * p.dt

    policy = common.minimise(cost_and_gradient, [np.zeros(p.steps)], p.dt)
    best = response(game, policy)
    return common.solution(
        best.principal_cost,
        best.mean_value,
        policy=policy,
        mean_state=best.mean,
        mean_control=best.mean_control,
    )


def gain_from_shift(game: EmissionsTax, shift: ArrayLike, *, everyone: bool) -> float:
    """What a producer gains by best-responding instead of playing the equilibrium control α̂(t, x) + `shift`.

    With `everyone`, the whole population plays it, and so the price moves. The tax does not matter.
    """
    p = common.parameters(game)
    shifts = common.table(shift, p.steps)[:, 0]
    own = _Riccati(p, p.q)
    mean_change = _recursion(0.0, own.contraction, shifts * p.dt)[:-1] if everyone else np.zeros(p.steps)
    best_shift = -own.intercept(p.impact * mean_change)[1:] / own.curvature
    return float((own.curvature * (shifts - best_shift) ** 2).sum() * p.dt / 2)


class _Riccati:
    """The costate slope·x + intercept of a state whose marginal cost is weight·x + charge(t)."""

    def __init__(self, p: SimpleNamespace, weight: float) -> None:
        decay = 1 - p.delta * p.dt
        self.dt: float = p.dt
        self.slope = np.zeros(p.steps + 1)
        for n in reversed(range(p.steps)):
            self.slope[n] = p.dt * weight + decay**2 * self.slope[n + 1] / (
                1 + p.dt * self.slope[n + 1] / p.k
            )
        self.curvature = p.k + self.slope[1:] * p.dt
        self.contraction = decay * p.k / self.curvature
        self.feedback = -decay * self.slope[1:] / self.curvature

    def intercept(self, charge: Array) -> Array:
        intercept = np.zeros_like(self.slope)
        for n in reversed(range(len(charge))):
            intercept[n] = self.dt * charge[n] + self.contraction[n] * intercept[n + 1]
        return intercept

    def path(self, start: float, charge: Array) -> Array:
        return _recursion(start, self.contraction, -self.dt * self.intercept(charge)[1:] / self.curvature)

    def variance(self, start: float, rate: float) -> Array:
        return _recursion(start, self.contraction**2, np.full_like(self.contraction, rate * self.dt))


def _recursion(start: float, factors: Array, terms: Array) -> Array:
    values = [start]
    for factor, term in zip(factors, terms, strict=True):
        values.append(factor * values[-1] + term)
    return np.array(values)
