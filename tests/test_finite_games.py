"""Finite games: the exact law against sampled jumps, exact exploitability, and impossible rates."""

import re

import numpy as np
import pytest
import torch
from core_helpers import prepared, rms, shake
from scipy.optimize import minimize

import stackelberg_mfg as smfg
from stackelberg_mfg.exact import exact_solution
from stackelberg_mfg.models import Epidemic


@pytest.fixture(scope="module")
def spoiled():
    """An epidemic with no payment, far from equilibrium."""
    return smfg.Solution.from_game(
        shake(prepared(Epidemic(dt=3.0, payment=False), solver="penalty", precision=64))
    )


def test_the_exact_law_and_residual_are_those_of_sampled_jumps(spoiled):
    paths = spoiled.simulate(100_000)
    for state in range(3):
        np.testing.assert_allclose(
            (paths.states[:-1] == state).mean(1), spoiled.curves[f"mean_state_{state}"], atol=0.006
        )
    assert (paths.values[-1] ** 2).mean() == pytest.approx(spoiled.summary()["terminal_residual"], rel=0.03)
    np.testing.assert_allclose(paths.values[:-1].mean(1), spoiled.curves["mean_value"], atol=0.05)


def test_exploitability_is_what_direct_minimisation_gains(spoiled):
    game, t = spoiled.game, spoiled.curves["t"]
    advice, exposure = (
        spoiled.curves["policy_0"],
        game.beta * spoiled.curves["policy_1"] * spoiled.curves["mean_state_1"],
    )

    def cost(contact):
        susceptible, infected, total = 0.9, 0.1, 0.0
        for n, alpha in enumerate(contact):
            total += (susceptible * 5 * (advice[n] - alpha) ** 2 + 0.5 * infected) * 3
            new = susceptible * alpha * exposure[n] * 3
            susceptible, infected = susceptible - new, 0.7 * infected + new
        return total

    played = spoiled.control(t, "S")[:, 0]
    best = minimize(cost, played, bounds=[(0, 1)] * 10, tol=1e-14).fun
    # Those who are not susceptible follow the advice, which is best for them.
    assert spoiled.certificate.exploitability == pytest.approx(cost(played) - best, rel=1e-4)
    assert game.p0.numpy() @ spoiled.value(0) == pytest.approx(cost(played))


@pytest.mark.parametrize("settings", [{}, {"solver": "lagrangian", "network": "lstm"}])
def test_the_payment_reaches_the_first_best_and_agents_just_accept(settings):
    solution = smfg.solve(Epidemic(dt=2.0, kappa=0.3), **settings)
    exact = exact_solution(solution.game)
    assert solution.status == "converged"
    assert solution.principal_cost == pytest.approx(exact.principal_cost, rel=1e-3)
    assert rms(solution.curves["policy_1"], exact.curves["policy_1"]) < 0.01
    paths = solution.simulate(100_000)
    states, contact = paths.states[:-1], paths.controls[..., 0]
    cost = ((states == 0) * 5 * (paths.policy[..., 0] - contact) ** 2 + (states == 1) * 0.5).sum(
        0
    ) * 2 - paths.payment
    assert cost.mean() == pytest.approx(0.3, abs=4 * cost.std() / 100_000**0.5)
    assert solution.curves["mean_state_1"].max() < solution.unregulated_curves["mean_state_1"].max()


class WithoutMinimiser(Epidemic):
    minimiser = smfg.FiniteGame.minimiser


@pytest.mark.parametrize("game", [Epidemic, WithoutMinimiser])
def test_a_payment_can_hold_the_control_at_its_bound(game):
    parameters = {"dt": 2.0, "c_infected": 1.5}
    exact = exact_solution(Epidemic(**parameters)).curves["policy_0"]
    solution = smfg.solve(game(**parameters))
    assert solution.status == "converged"
    assert solution.control(0, "S") == pytest.approx(0, abs=1e-6)
    assert rms(solution.curves["policy_0"], exact) < 0.001


@pytest.mark.parametrize("parameters", [{"recovery": 7.0}, {"beta": 30.0}])
def test_a_rate_too_high_for_dt_is_refused_with_a_dt_that_works(parameters):
    with pytest.raises(smfg.InputError, match="rate × dt") as refusal:
        smfg.solve(Epidemic(T=2, **parameters), steps=1)
    works = float(re.search(r"dt = ([\d.]+) would work", str(refusal.value))[1])
    assert np.isfinite(smfg.solve(Epidemic(T=2, dt=works, **parameters), steps=2).principal_cost)


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({("S", "E"): 0.1}, "Mine.rates: Unknown state 'E'"),
        ({("S", "S"): 0.1}, "pair of different states"),
        ({("S", "I"): -0.1}, "negative"),
        ({("S", "I"): torch.ones(2)}, "one number an agent"),
        (torch.ones(3, 3), "dictionary"),
    ],
)
def test_bad_rates_are_named(rates, message):
    game = type("Mine", (Epidemic,), {"rates": lambda *_: rates, "minimiser": smfg.FiniteGame.minimiser})
    with pytest.raises(smfg.InputError, match=message):
        prepared(game())


def test_what_is_at_stake_under_a_fixed_policy_is_the_spread_of_her_cost():
    class Harm(smfg.FiniteGame):
        states, p0, T, dt = ("well", "ill", "gone"), (0.5, 0.5, 0.0), 1.0, 0.25

        def rates(self, t, x, alpha, mu, lam):
            return {("ill", "gone"): 0 * alpha[..., 0]}

        def running_cost(self, t, x, alpha, mu, lam):
            return (alpha - lam)[..., 0] ** 2

        def principal_terminal_cost(self, x, mu, lam):
            return 6 * x[..., 0]

    with smfg.solve_equilibrium(Harm(), 0.5, solver="lagrangian")._examined() as evidence:
        evidence.stderr = 1e-9
        # Nobody moves, and each agent costs her 3 more or less than the mean.
        assert evidence.at_stake == pytest.approx(3, rel=0.01)
