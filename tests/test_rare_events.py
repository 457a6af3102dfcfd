"""Importance sampling of `share_below`, against normal laws and a quadrature."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

import stackelberg_mfg as smfg
from stackelberg_mfg.exact import exact_solution, systemic_risk
from stackelberg_mfg.models import SystemicRisk


class Drifters(smfg.Game):
    """Nobody gains by effort, so X_T is x0 plus noise."""

    T, dt, x0, policy_dim = 1.0, 0.1, 0.0, 0

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return (alpha**2).sum(-1) / 2

    def minimiser(self, t, x, p, mu, lam):
        return -p


class Ruin(Drifters):
    def principal_terminal_cost(self, x, mu, lam):
        return mu.share_below(-5.0)


class BothTails(Drifters):
    def principal_terminal_cost(self, x, mu, lam):
        return mu.share_below(-3.5) + 3 * (1 - mu.share_below(3.7))


class Portfolio(Drifters):
    state_dim = 3

    def principal_terminal_cost(self, x, mu, lam):
        return mu.share_below(-13.0, [1.0, 2.0, -2.0])


class TwoClasses(Ruin):
    """The start is not normal, and depends on an agent's place in the sample."""

    def initial_state(self, normal):
        second_half = torch.arange(normal.shape[-2])[:, None] >= normal.shape[-2] // 2
        return 0 * normal - 0.5 * second_half


class Sticky(Drifters):
    def drift(self, t, x, alpha, mu, lam):
        return alpha - 1.5 * torch.tanh(2 * x)

    def principal_terminal_cost(self, x, mu, lam):
        return mu.share_below(-2.8)


def sticky_ruin():
    x = np.linspace(-7, 7, 1401)
    centre, mass = x - 0.15 * np.tanh(2 * x), (np.abs(x) < 1e-9) * 1.0
    step = norm.pdf(x[:, None], centre, 0.1**0.5) * (x[1] - x[0])
    return np.linalg.matrix_power(step, 9) @ mass @ norm.cdf(-2.8, centre, 0.1**0.5)


def scored(game):
    """The untrained agents are in equilibrium."""
    return smfg.prepare(game, solver="lagrangian").solver.answer().score.principal_cost


@pytest.mark.parametrize(
    ("game", "truth"),
    [
        (Ruin(), norm.cdf(-5)),
        (Ruin(x0_std=0.75), norm.cdf(-4)),
        (BothTails(), norm.cdf(-3.5) + 3 * norm.sf(3.7)),
        (Portfolio(), norm.cdf(-13 / 3)),
        (TwoClasses(), (norm.cdf(-5) + norm.cdf(-4.5)) / 2),
        (Sticky(), sticky_ruin()),
    ],
    ids=["one", "random start", "both tails", "three components", "own start", "non-linear"],
)
def test_a_rare_event_is_measured_to_two_percent(game, truth):
    cost = scored(game)
    assert cost.stderr < 0.02 * truth
    assert cost.value == pytest.approx(truth, abs=4 * cost.stderr + 1e-3 * truth)


@pytest.mark.slow
def test_rare_defaults_that_matter_move_the_policy():
    game = SystemicRisk(sigma=0.5, gamma=5000.0, dt=0.05)
    solution, exact = smfg.solve(game, solver="lagrangian"), exact_solution(game)
    assert np.abs(exact.curves["policy_0"] - 0.5).max() > 0.3
    assert solution.summary()["policy_error"] < 0.005
    own = systemic_risk.response(game, solution.curves["policy_0"]).principal_cost
    assert solution.principal_cost == pytest.approx(own, abs=4 * solution.principal_cost_stderr)
