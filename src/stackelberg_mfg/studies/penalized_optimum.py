"""The minimiser of J + ν E[R²] on systemic risk, free of sampling and training error.

The principal picks λ(t) and z = σ(slope·y + level), with y = X − X̄. States then stay normal, and a bank's
cost-to-go is P y²/2 + q y + r. With the best y0, the residual is a sum of uncorrelated terms,

    R = Σ σ(slope_error·y + level_error) ΔW − σ² P' (ΔW² − Δt)/2,

where P' is the next step's P and an error is the distance from the banks' own best choice. No z removes the
last term: its variance is the discretization error of Euler's scheme, a floor under the penalty.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from stackelberg_mfg.models import SystemicRisk
from stackelberg_mfg.reporting.figures import Array

_DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True)
class Outcome:
    """Of one control, or of a batch of them along the last axis."""

    principal_cost: Array
    # The two parts of E[R²].
    z_error: Array
    floor: Array
    slope: Array
    level: Array
    initial_value: Array


def outcome(game: SystemicRisk, policy: Array, slope_error: Array, level_error: Array) -> Outcome:
    """For one currency, a fixed X₀ and no common noise. The arguments' first axis is time."""
    dt, noise = game.dt, game.sigma**2 * game.dt
    slope, level, contraction = (np.empty_like(policy) for _ in range(3))
    P, q, r, floor, variance, z_error = np.zeros((6, *policy.shape[1:]))
    P = P + game.c
    for n in reversed(range(game.time_steps)):
        lam = policy[n]
        slope[n] = (slope_error[n] + P * (1 - (game.a + lam) * dt)) / (1 + P * dt)
        level[n] = level_error[n] + q
        contraction[n] = 1 - (game.a + lam + slope[n]) * dt
        floor = floor + (P * noise) ** 2 / 2
        r = r + (level[n] ** 2 * dt + P * noise) / 2
        q = slope[n] * level[n] * dt + contraction[n] * q
        P = (slope[n] ** 2 - lam**2 + game.epsilon) * dt + contraction[n] ** 2 * P
    for n in range(game.time_steps):
        z_error = z_error + (slope_error[n] ** 2 * variance + level_error[n] ** 2) * noise
        variance = contraction[n] ** 2 * variance + noise
    mean = game.x0 - level.sum(0) * dt
    defaults = ndtr((game.D / game.weights - mean) / np.sqrt(variance))
    cost = ((policy - game.lambda_aim) ** 2).sum(0) * dt + game.gamma * defaults
    return Outcome(cost, z_error, floor, slope, level, r)


def penalized_optimum(game: SystemicRisk, nu: float, *, with_floor: bool) -> tuple[Array, Outcome]:
    """The best policy and its outcome. Without the floor a zero penalty is possible, as the theorem needs."""
    dates = game.time_steps

    def unpack(unknowns: Array) -> tuple[Array, Array, Array]:
        # Scaled, so that the problem is as well conditioned for a large ν as for a small one.
        policy, slope_error, level_error = np.split(unknowns, 3)
        return policy, slope_error / np.sqrt(nu), level_error / np.sqrt(nu)

    steps = _DIFFERENCE_STEP * np.eye(3 * dates)
    probes = np.hstack([np.zeros((3 * dates, 1)), steps, -steps])

    def loss_and_gradient(unknowns: Array) -> tuple[float, Array]:
        result = outcome(game, *unpack(unknowns[:, None] + probes))
        loss = (result.principal_cost + nu * (result.z_error + with_floor * result.floor)) / game.dt
        above, below = np.split(loss[1:], 2)
        return loss[0], (above - below) / (2 * _DIFFERENCE_STEP)

    bound = game.epsilon**0.5
    found = minimize(
        loss_and_gradient,
        np.concatenate([np.full(dates, game.lambda_aim), np.zeros(2 * dates)]),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-bound, bound)] * dates + [(None, None)] * (2 * dates),
        options={"ftol": 1e-14, "gtol": 1e-8},
    )
    return found.x[:dates], outcome(game, *unpack(found.x))
