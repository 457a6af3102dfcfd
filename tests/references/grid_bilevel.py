"""A bilevel solution on a grid, for one-dimensional games in which a principal charges for a use w(X):

    b = α + drift(X),   f = kα²/2 + (λ − price + crowding·W)·w(X) + holding(X),   W = E w(X),
    f0 = damage(t)·W²/2 + rλ²/2.

Agents see only the net charge c = λ − price + crowding·W. So the search runs over c: one backward and one
forward pass give W, and with it the λ under which this is an equilibrium. Crowding is monotone, so each λ has
one equilibrium, and nothing is lost.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit


@dataclass(kw_only=True)
class ChargedGame:
    use: Callable
    drift: Callable
    holding: Callable = np.zeros_like
    damage: Callable
    k: float
    price: float
    crowding: float
    r: float
    sigma: float
    x0: float
    x0_std: float
    T: float
    dt: float


def groundwater(*, wear, damage, k, price, crowding, r, sigma, x0, x0_std, T, dt, **_):
    """The game of examples/groundwater.py, written out again."""
    shared = {"k": k, "price": price, "crowding": crowding, "r": r, "sigma": sigma, "T": T, "dt": dt}
    return ChargedGame(
        use=lambda x: expit(2 * x),
        drift=lambda x: -wear * expit(2 * x),
        damage=lambda t: damage * np.sin(np.pi * t / T) ** 2,
        x0=x0,
        x0_std=x0_std,
        **shared,
    )


class Grid:
    """Sums against a normal kernel. With `density` points in σ√Δt, they err by about exp(−2π²·density²)."""

    def __init__(self, game, density, radius):
        self.game, self.steps = game, round(game.T / game.dt)
        self.spread = game.sigma * game.dt**0.5
        self.h = min(self.spread, game.x0_std or np.inf) / density
        half = round(radius / self.h)
        self.x = game.x0 + self.h * np.arange(-half, half + 1)
        reach = int(np.ceil(6.5 * self.spread / self.h))
        self.window = np.arange(-reach, reach + 1)
        self.initial = (
            np.exp(-(((self.x - game.x0) / game.x0_std) ** 2) / 2) if game.x0_std else self.x == game.x0
        )
        self.initial = self.initial / self.initial.sum()

    def kernel(self, alpha):
        """For each point: where it may land, with what probability, and how many σ from its mean."""
        centre = np.arange(len(self.x)) + (alpha + self.game.drift(self.x)) * self.game.dt / self.h
        targets = np.rint(centre).astype(int)[:, None] + self.window
        scores = (targets - centre[:, None]) * (self.h / self.spread)
        weights = np.exp(-(scores**2) / 2)
        return targets, weights / weights.sum(1, keepdims=True), scores

    def best_step(self, next_value, alpha):
        """Newton's method on kα²Δt/2 + E V(X'), with V continued linearly beyond the grid."""
        k, dt, size = self.game.k, self.game.dt, len(self.x)
        extended = np.pad(next_value, size, mode="reflect", reflect_type="odd")
        for _ in range(30):
            targets, weights, scores = self.kernel(alpha)
            values = extended[targets + size]
            expected = (weights * values).sum(1)
            moments = weights * (values - expected[:, None]) * scores
            curvature = k + dt * (moments * scores).sum(1) / self.spread**2
            assert curvature.min() > 0, "the agent's step is not convex"
            change = (k * alpha + moments.sum(1) / self.spread) / curvature
            if np.abs(change).max() < 1e-9:
                return alpha, k / 2 * alpha**2 * dt + expected, (targets.clip(0, size - 1), weights)
            alpha = alpha - change
        raise AssertionError("Newton's method did not converge")

    def respond(self, charge):
        """The law of X and the mean control at each time, when agents face this net charge."""
        game, moves = self.game, []
        value = alpha = np.zeros_like(self.x)
        for c in charge[::-1]:
            alpha, value, kernel = self.best_step(value, alpha)
            value = value + (c * game.use(self.x) + game.holding(self.x)) * game.dt
            moves.append((alpha, *kernel))
        law, laws, controls = self.initial, [], []
        for alpha, targets, weights in moves[::-1]:
            laws.append(law)
            controls.append(law @ alpha)
            law = np.bincount(targets.ravel(), (law[:, None] * weights).ravel(), len(law))
        return np.array(laws), np.array(controls)

    def mean_use(self, charge):
        return self.respond(charge)[0] @ self.game.use(self.x)


def solve(game, density=1.0, radius=5.0):
    grid = Grid(game, density, radius)
    damage = game.damage(np.arange(grid.steps) * game.dt)

    def cost_and_gradient(charge):
        use = grid.mean_use(charge)
        policy = charge + game.price - game.crowding * use
        # WΔt is the gradient of the agents' value in c. Its Jacobian is thus symmetric, and a directional
        # difference gives the adjoint.
        by_use = damage * use - game.crowding * game.r * policy
        adjoint = (grid.mean_use(charge + 1e-6 * by_use) - use) / 1e-6
        return (damage * use**2 + game.r * policy**2).sum() / 2, game.r * policy + adjoint

    found = minimize(cost_and_gradient, np.zeros(grid.steps), jac=True, method="L-BFGS-B", tol=1e-10)
    assert np.abs(found.jac).max() < 1e-3, "the policy is not stationary"
    laws, controls = grid.respond(found.x)
    assert laws[:, [0, -1]].max() < 1e-6, "the grid is too narrow"
    return SimpleNamespace(
        principal_cost=found.fun * game.dt,
        policy=found.x + game.price - game.crowding * laws @ game.use(grid.x),
        mean_state=laws @ grid.x,
        mean_control=controls,
    )
