"""The contract game. With linear utility the principal gets the first best: she controls the effort herself.

Her value is −p·X̄ + P·Var(X). It is linear in X̄, so common noise matters only through the variance within a
population, which it lowers.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stackelberg_mfg.exact import common
from stackelberg_mfg.exact.common import Array, ExactSolution, NoOptimum
from stackelberg_mfg.models import Contract


@dataclass(frozen=True)
class Response:
    """The agents under the best contract. Their effort is mean_control + feedback·(X − X̄)."""

    principal_cost: float
    mean_control: Array
    feedback: Array
    mean: Array
    variance: Array
    mean_value: Array


def response(game: Contract) -> Response:
    p = common.parameters(game)
    effort, feedback = np.empty(p.steps), np.empty(p.steps)
    mean_worth, variance_cost = 1.0, 0.0
    for n in reversed(range(p.steps)):
        curvature = p.k + 2 * variance_cost * p.dt
        if curvature <= 0:
            raise NoOptimum
        effort[n] = (1 + p.beta2) * mean_worth / p.k
        feedback[n] = -2 * variance_cost * (1 + p.a * p.dt) / curvature
        variance_cost *= (1 + (p.a + feedback[n]) * p.dt) ** 2
        variance_cost += p.dt * (p.k * feedback[n] ** 2 / 2 + p.gamma * mean_worth)
        mean_worth *= 1 + (p.a + p.beta1) * p.dt

    mean, variance = np.empty(p.steps + 1), np.empty(p.steps + 1)
    mean[0], variance[0] = p.x0, p.x0_std**2
    for n in range(p.steps):
        drift = (1 + p.beta2) * effort[n] + (p.a + p.beta1) * mean[n] - p.gamma * variance[n]
        mean[n + 1] = mean[n] + drift * p.dt
        variance[n + 1] = (1 + (p.a + feedback[n]) * p.dt) ** 2 * variance[n]
        variance[n + 1] += (1 - p.rho**2) * p.sigma**2 * p.dt
    still_to_spend = common.remaining(p.k / 2 * (effort**2 + feedback**2 * variance[:-1]) * p.dt)
    payment = still_to_spend[0] - p.kappa
    return Response(float(payment - mean[-1]), effort, feedback, mean, variance, still_to_spend - payment)


def optimum(game: Contract) -> ExactSolution:
    best = response(game)
    return common.solution(
        best.principal_cost, best.mean_value, mean_state=best.mean, mean_control=best.mean_control
    )


def gain_from_shift(game: Contract, shift: ArrayLike) -> float:
    """What an agent gains by best-responding to a contract instead of playing its effort plus `shift`."""
    p = common.parameters(game)
    return float(p.k / 2 * (common.table(shift, p.steps) ** 2).sum() * p.dt)
