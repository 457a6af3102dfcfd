"""A linear-quadratic game with types in one dimension: means from a linear system, variances by Riccati.

dX = α dt + σ dW, at the cost k α²/2 + q (X − aim)²/2 + λX and X²/2 at T. The aim is E[pull · X] plus `lead`
times the mean of type 0. The principal pays E (X − 1)²/2 + λ²/2.
"""

import numpy as np


def optimum(shares, k, q, pull, sigma, x0, x0_std, lead, T, dt):
    """Her cost, her policy (dates,), and the types' means (types, dates)."""
    shares, k, q, pull, sigma, x0 = (np.array(v, float) for v in (shares, k, q, pull, sigma, x0))
    types, dates = len(shares), round(T / dt)
    aim = shares * pull + lead * np.eye(types)[0]

    def means(lam):
        """From each type's first-order conditions in her own path."""
        left, right = np.zeros((types, dates + 1, types, dates + 1)), np.zeros((types, dates + 1))
        for i in range(types):
            left[i, 0, i, 0], right[i, 0] = 1, x0[i]
            for n in range(1, dates):
                left[i, n, i, n - 1 : n + 2] = k[i] / dt * np.array([-1, 2, -1])
                left[i, n, :, n] += dt * q[i] * (np.eye(types)[i] - aim)
                right[i, n] = -dt * lam[n]
            left[i, dates, i, dates - 1 :] = -k[i] / dt, k[i] / dt + 1
        return np.linalg.solve(left.reshape(right.size, -1), right.ravel()).reshape(right.shape)[:, :-1]

    weights, idle = np.sqrt(shares)[:, None], means(np.zeros(dates))
    response = np.stack([(weights * (means(unit) - idle)).ravel() for unit in np.eye(dates)], 1)
    lam = np.linalg.solve(response.T @ response + np.eye(dates), response.T @ (weights * (1 - idle)).ravel())

    curvature, gains = np.ones(types), []
    for _ in range(dates):
        gains.insert(0, curvature / (k + curvature * dt))
        curvature = q * dt + k * gains[0]
    variances = [np.full(types, x0_std**2)]
    for gain in gains[:-1]:
        variances.append((1 - gain * dt) ** 2 * variances[-1] + sigma**2 * dt)
    misses = shares @ ((means(lam) - 1) ** 2 + np.transpose(variances))
    return float((misses + lam**2).sum() * dt / 2), lam, means(lam)
