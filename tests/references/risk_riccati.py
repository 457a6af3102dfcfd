"""The risk-sensitive Riccati equation on the time grid, for `Wary` in test_risk.py. One component."""

import numpy as np
from scipy.optimize import minimize


def response(game, prices):
    """V = Γx²/2 + hx + c on each date, and α = −(gain·x + push), when a unit of x costs `prices`."""
    dt, R, s = game.dt, game.aversion, game.sigma**2 * game.dt
    values, controls = [(game.closing, 0.0, 0.0)], []
    for price in prices[::-1]:
        curvature, slope, level = values[0]
        room = 1 - R * curvature * s
        if room <= 0:
            raise OverflowError("E exp(R·cost) is infinite.")
        level += R * s * slope**2 / (2 * room) - np.log(room) / (2 * R)
        curvature, slope = curvature / room, slope / room
        damping = 1 + curvature * dt
        controls.insert(0, (curvature / damping, slope / damping))
        level -= slope**2 * dt / (2 * damping)
        values.insert(0, (curvature / damping + game.q * dt, slope / damping + price * dt, level))
    return np.array(values), np.array(controls)


def equilibrium(game, policy):
    """The mean state, the values and the controls."""
    mean = np.ones(game.time_steps + 1)
    for _ in range(60):
        values, controls = response(game, policy + game.impact * mean[:-1])
        for n, (gain, push) in enumerate(controls):
            mean[n + 1] = mean[n] - (gain * mean[n] + push) * game.dt
    return mean, values, controls


def optimum(game):
    def cost(policy):
        return (2 * (equilibrium(game, policy)[0][1:] - 1.5) ** 2)[-1] + policy @ policy / 2 * game.dt

    best = minimize(cost, np.zeros(game.time_steps))
    return best.fun, best.x
