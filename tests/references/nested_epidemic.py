"""The epidemic without a payment, nested: Newton's method finds the equilibrium under each policy."""

from types import SimpleNamespace

import numpy as np
from scipy.optimize import minimize


def one_pass(p, table):
    """The best response to the crowd's contact, the regulator's cost, and the infected share.

    `table` has the axes ((contact, λ_S, λ_I), time, ...). It may be complex, to carry derivatives.
    """
    contact, advice, infected_advice = table
    infected = np.empty_like(contact)
    s, i = p.p0[:2]
    for n in range(len(contact)):
        infected[n] = i
        cases = p.beta * p.dt * contact[n] * infected_advice[n] * i * s
        s, i = s - cases, i + cases - p.recovery * p.dt * i

    best, exposure = np.empty_like(contact), p.beta * infected_advice * infected
    value_s = value_i = 0.0
    for n in reversed(range(len(contact))):
        risk = exposure[n] * (value_i - value_s)
        free = advice[n] - risk / p.c_lambda
        best[n] = np.where(free.real < 0, 0, np.where(free.real > 1, 1, free))
        value_s = value_s + (p.c_lambda / 2 * (advice[n] - best[n]) ** 2 + best[n] * risk) * p.dt
        value_i = value_i + (p.c_infected - p.recovery * value_i) * p.dt

    off_aim = sum(p.policy_weights[j] / 2 * (table[1 + j] - p.lambda_aim[j]) ** 2 for j in range(2))
    return best, (p.infection_cost * infected**2 + off_aim).sum(0) * p.dt, infected


def equilibrium(p, policy, contact):
    """The equilibrium contact under `policy` (2, steps), the regulator's cost, and its total gradient."""
    steps = len(contact)
    directions = 1e-30j * np.eye(3 * steps).reshape(3, steps, -1)
    for _ in range(30):
        best, cost, _ = one_pass(p, np.vstack([contact, policy])[..., None] + directions)
        jacobian, gradient = best.imag * 1e30, cost.imag * 1e30
        feedback, gap = np.eye(steps) - jacobian[:, :steps], best.real[:, 0] - contact
        if np.abs(gap).max() < 1e-11:
            adjoint = np.linalg.solve(feedback.T, gradient[:steps])
            return contact, cost.real[0], gradient[steps:] + adjoint @ jacobian[:, steps:]
        contact = contact + np.linalg.solve(feedback, gap)
    raise AssertionError("no equilibrium was found")


def solve(parameters, start=None):
    """The local optimum reached from the guidelines `start`, by default the regulator's aim."""
    p = SimpleNamespace(**parameters)
    steps = round(p.T / p.dt)
    first = np.broadcast_to(p.lambda_aim if start is None else start, (steps, 2)).T
    contact = first[0]

    def cost_and_gradient(flat):
        nonlocal contact
        contact, cost, gradient = equilibrium(p, flat.reshape(2, steps), contact)
        return cost / p.dt, gradient / p.dt

    bounds = [(0, 1)] * (2 * steps)
    found = minimize(cost_and_gradient, first.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-11)
    assert np.abs(found.x - np.clip(found.x - found.jac, 0, 1)).max() < 1e-4, "the policy is not stationary"
    policy = found.x.reshape(2, steps)
    return SimpleNamespace(
        principal_cost=found.fun * p.dt,
        policy=policy.T,
        contact=contact,
        infected=one_pass(p, np.vstack([contact, policy]))[2],
    )
