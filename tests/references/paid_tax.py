"""The emissions tax with a payment of linear utility, and a terminal cost g = closing·(X − target)²/2.

The principal makes good all of the agents' costs and can buy any control, so she minimises f0 + E f directly.
The tax enters as rλ²/2 + λX̄, whence λ = −X̄/r. What is left splits into two linear-quadratic regulators:
one for the mean, with the weight damage + 2·impact + q − 1/r, and one for X − X̄, with the weight q.
"""

from types import SimpleNamespace

import numpy as np


def solve(parameters):
    p = SimpleNamespace(**parameters)
    assert p.rho == 0
    steps, decay = round(p.T / p.dt), 1 - p.delta * p.dt

    def regulator(weight, linear, end_linear, noise):
        """The value curvature·x²/2 + slope·x + level at time 0, and each step's control gain·x + push."""
        curvature, slope, level, rules = p.closing, end_linear, 0.0, []
        for _ in range(steps):
            stiffness = p.k + curvature * p.dt
            assert stiffness > 0, "the principal's cost has no minimum"
            rules.insert(0, (-decay * curvature / stiffness, -slope / stiffness))
            level += (curvature * noise**2 - slope**2 / stiffness) * p.dt / 2
            slope = linear * p.dt + decay * slope * p.k / stiffness
            curvature = weight * p.dt + decay**2 * curvature * p.k / stiffness
        return curvature, slope, level, rules

    weight = p.damage + 2 * p.impact + p.q - 1 / p.r
    curvature, slope, level, rules = regulator(weight, -p.price, -p.closing * p.target, 0.0)
    cost = curvature * p.x0**2 / 2 + slope * p.x0 + level + p.closing * p.target**2 / 2
    curvature, _, level, own_rules = regulator(p.q, 0.0, 0.0, p.sigma)
    cost += curvature * p.x0_std**2 / 2 + level

    means, controls = [p.x0], []
    for gain, push in rules:
        controls.append(gain * means[-1] + push)
        means.append(decay * means[-1] + controls[-1] * p.dt)
    return SimpleNamespace(
        principal_cost=cost - p.kappa,
        policy=-np.array(means[:-1]) / p.r,
        mean_control=np.array(controls),
        feedback=np.array(own_rules)[:, 0],
    )
