"""The Python API: a solution's functions against closed forms, fixed policies and richer policies."""

import numpy as np
import pytest
import torch
from core_helpers import rms

import stackelberg_mfg as smfg
from stackelberg_mfg.exact import emissions_tax, systemic_risk
from stackelberg_mfg.models import Contract, EmissionsTax, SystemicRisk

X = np.array([0.4, 1.0, 1.5])


@pytest.fixture(scope="module")
def banks():
    return smfg.solve_equilibrium(SystemicRisk(dt=0.1), lambda t: 0.2 + t / 4)


def test_a_given_policy_is_scored(banks):
    exact = systemic_risk.response(banks.game, 0.2 + banks.curves["t"] / 4)
    assert banks.status == "converged"
    assert banks.certificate.stationarity is None
    assert banks.summary()["policy_error"] is None
    assert banks.principal_cost == pytest.approx(exact.principal_cost, abs=3 * banks.principal_cost_stderr)


def test_control_and_value_are_the_closed_forms(banks):
    exact = systemic_risk.response(banks.game, 0.2 + banks.curves["t"] / 4)
    np.testing.assert_allclose(banks.control(1.0, X)[:, 0], exact.feedback[10] * (1 - X), atol=0.01)
    for t, date in ((0, 0), (1.0, 10), (2.0, 20)):
        value = exact.eta[date] * (1 - X) ** 2 / 2 + exact.value_offset[date]
        np.testing.assert_allclose(banks.value(t, X), value, atol=0.015)


def test_shapes_follow_the_arguments(banks):
    assert banks.policy(1.0) == pytest.approx([0.45])
    assert banks.policy([0, 1, 2]).shape == (3, 1)
    assert banks.control(0.5, 1.0).shape == (1,)
    assert banks.control([0.5, 1], X).shape == (2, 3, 1)
    assert banks.value(0.5, 1.0).shape == ()
    paths = banks.simulate(7, seed=1)
    assert (paths.states.shape, paths.controls.shape, paths.values.shape) == ((21, 7, 1), (20, 7, 1), (21, 7))
    assert not np.array_equal(paths.states, banks.simulate(7, seed=2).states)
    with pytest.raises(smfg.InputError, match="between 0 and T"):
        banks.policy(2.5)
    with pytest.raises(smfg.InputError, match="no payment"):
        banks.payment(X)


def test_a_saved_solution_loads_as_it_was(banks, tmp_path):
    banks.save(tmp_path / "run")
    loaded = smfg.Solution.load(tmp_path / "run")
    assert loaded.summary() == banks.summary()
    assert np.array_equal(loaded.control(1, X), banks.control(1, X))


@pytest.mark.parametrize("settings", [{}, {"solver": "lagrangian"}])
def test_the_payment_function_is_what_simulated_agents_are_paid(settings):
    solution = smfg.solve(Contract(dt=0.25, x0_std=0.2), N=128, **settings)
    paths = solution.simulate(5)
    np.testing.assert_allclose(solution.payment(paths.states), paths.payment, atol=1e-3)
    if settings:
        np.testing.assert_allclose(solution.payment(paths.states[-1]), paths.payment, atol=1e-3)


@pytest.mark.parametrize(
    ("rule", "message"),
    [(1.5, "within policy_bounds"), ([0.1, 0.2], "1 components and 10 dates"), ("high", "a number")],
)
def test_a_bad_fixed_policy_is_refused(rule, message):
    with pytest.raises(smfg.InputError, match=message):
        smfg.solve_equilibrium(SystemicRisk(dt=0.2), rule)


def test_a_fixed_rule_may_read_the_state():
    # A tax of 0.3 + x/4 on x adds x²/4 to the cost: the same as raising q by a half.
    solution = smfg.solve_equilibrium(EmissionsTax(dt=0.2), lambda t, x, mu: 0.3 + x / 4, N=256)
    exact = emissions_tax.response(EmissionsTax(dt=0.2, q=1.0), 0.3)
    assert rms(solution.curves["mean_state_0"], exact.mean[:-1]) < 0.003
    np.testing.assert_allclose(solution.policy(1, X)[:, 0], 0.3 + X / 4, rtol=1e-6)


class Unequal(EmissionsTax):
    """The regulator grants capacity and dislikes inequality, which the same grant for all cannot touch."""

    def drift(self, t, x, alpha, mu, lam):
        return super().drift(t, x, alpha, mu, lam) + lam

    def running_cost(self, t, x, alpha, mu, lam):
        return super().running_cost(t, x, alpha, mu, 0 * lam)

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return super().principal_running_cost(t, x, alpha, mu, lam) + 3 * mu.variance


@pytest.mark.slow
def test_a_state_dependent_policy_beats_the_best_policy_of_time():
    flat, graded = (
        smfg.solve(Unequal(dt=0.2, sigma=1, x0_std=1), policy=policy, N=1024) for policy in ("t", "t_x")
    )
    assert (flat.status, graded.status) == ("converged", "converged")
    assert graded.principal_cost < flat.principal_cost - 0.03
    low, high = graded.policy(1.0, [0.9, 1.3])[:, 0]
    assert high < low


@pytest.mark.slow
def test_under_common_noise_a_policy_that_reads_the_population_does_better():
    game = EmissionsTax(T=1.5, dt=0.25, rho=0.8, sigma=1.0)
    blind, seeing = (smfg.solve(game, policy=policy) for policy in ("t", "t_mu"))
    assert (blind.status, seeing.status) == ("converged", "converged")
    assert blind.summary()["policy_error"] < 0.01
    assert seeing.principal_cost < blind.principal_cost - 0.003
    crowd = torch.linspace(-0.2, 0.2, 50)
    assert seeing.policy(0.75, population=crowd + 2) > seeing.policy(0.75, population=crowd + 1)
    exact = emissions_tax.response(game, blind.curves["policy_0"])
    change = blind.control(0.5, 1.7, population=crowd + 1.7) - blind.control(0.5, 1.2, population=crowd + 1.2)
    assert change == pytest.approx([0.5 * exact.mean_feedback[2]], rel=0.05)


def test_solving_leaves_the_users_game_untouched_and_refuses_unknown_settings():
    game = EmissionsTax(dt=0.5)
    smfg.solve(game, steps=1, N=16, precision=64)
    assert not list(game.parameters())
    with pytest.raises(smfg.InputError, match="Did you mean 'steps'"):
        smfg.solve(game, step=3)
