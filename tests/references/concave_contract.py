"""The contract game with γ = 0 and U(ξ) = log(1 + rξ)/r, by dynamic programming in the promised utility.

Let u = −Y, so that the payment is U⁻¹(u_T) and u_0 = −κ. Since z = −kσα, buying the effort α gives

    u' = u + kα²Δt/2 + kσα ΔW.

The drift is linear, so an effort at step n adds worth[n]·αΔt to E X_T, with
worth[n] = (1+β₂)(1 + (a+β₁)Δt)^(N−1−n). X drops out, and the principal's cost is
W_0(−κ) − x0·(1 + (a+β₁)Δt)^N, where

    W_N = U⁻¹,    W_n(u) = min over α of  E W_{n+1}(u') − worth[n]·αΔt.

W is convex, so she gains nothing by promising different agents different u_0.
"""

from types import SimpleNamespace

import numpy as np
from scipy.interpolate import CubicSpline


def solve(*, r, a, k, beta1, beta2, gamma, sigma, rho, x0, kappa, T, dt, points=201, radius=25.0, **_):
    assert gamma == rho == 0
    steps, growth = round(T / dt), 1 + (a + beta1) * dt
    u = -kappa + np.linspace(-radius, radius, points)
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    shock, weights = k * sigma * dt**0.5 * nodes, weights / weights.sum()

    def landing(alpha):
        return (u + k / 2 * alpha**2 * dt)[:, None] + alpha[:, None] * shock

    value, alpha = np.expm1(r * u) / r, np.zeros_like(u)
    efforts = []
    future_efforts = np.empty((points, 0))  # E[α_j | u] for each later step j
    for n in reversed(range(steps)):
        worth, spline = (1 + beta2) * growth ** (steps - 1 - n), CubicSpline(u, value)
        for _ in range(100):
            there, speed = landing(alpha), k * alpha[:, None] * dt + shock
            slope = (spline(there, 1) * speed) @ weights - worth * dt
            curvature = (spline(there, 2) * speed**2 + spline(there, 1) * k * dt) @ weights
            if np.abs(slope / curvature).max() < 1e-9:
                break
            alpha = alpha - np.clip(slope / curvature, -2, 2)
        else:
            raise AssertionError("Newton's method did not converge")
        value = spline(there) @ weights - worth * alpha * dt
        if efforts:
            future_efforts = weights @ CubicSpline(u, future_efforts)(there.clip(u[0], u[-1]))
        future_efforts = np.column_stack([alpha, future_efforts])
        efforts.insert(0, alpha)
    return SimpleNamespace(
        principal_cost=float(CubicSpline(u, value)(-kappa)) - x0 * growth**steps,
        mean_control=CubicSpline(u, future_efforts)(-kappa),
        effort=lambda n, promise: CubicSpline(u, efforts[n])(promise),
    )
