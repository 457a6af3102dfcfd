"""Games on which a gradient method stalls while looking converged. Each optimum is a closed form."""

import math

import numpy as np
import pytest
import torch

import stackelberg_mfg as smfg
from stackelberg_mfg.exact import exact_solution
from stackelberg_mfg.models import EmissionsTax, SystemicRisk


class Effort(smfg.Game):
    """Effort is worth one to the principal, and its first unit costs the agent c."""

    T, dt, sigma, x0, c = 1.0, 0.1, 0.5, 0.0, 0.2
    control_bounds = (0.0, 2.0)

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def principal_terminal_cost(self, x, mu, lam):
        return -x


class Subsidy(Effort):
    def running_cost(self, t, x, alpha, mu, lam):
        return alpha**2 / 2 + (self.c - lam) * alpha

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return lam * alpha


class Saddle(Subsidy):
    """She wants the mean at 1 or at −1, and starts halfway."""

    c, control_bounds = 0.0, None

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return lam**2 / 2

    def principal_terminal_cost(self, x, mu, lam):
        return (mu.mean**2 - 1) ** 2


def contract(cost):
    members = {"payment": True, "policy_dim": 0, "running_cost": lambda _, t, x, alpha, mu, lam: cost(alpha)}
    return type("Contract", (Effort,), members)()


@pytest.mark.parametrize(
    ("game", "optimum"),
    [
        (Subsidy(), -(0.8**2) / 4),
        (Saddle(), 7 / 16),
        (contract(lambda alpha: 0.2 * alpha + alpha**2 / 2), -(0.8**2) / 2),
        (contract(lambda alpha: torch.expm1(alpha) / 3), 2 / 3 - math.log(3)),
        (contract(lambda alpha: alpha**4 / 4), -3 / 4),
    ],
)
@pytest.mark.slow
def test_a_start_with_no_slope_or_an_infinite_one_is_left(game, optimum):
    solution = smfg.solve(game, N=128)
    assert solution.status == "converged"
    assert solution.principal_cost == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("game", [Subsidy, Saddle])
def test_a_plateau_or_a_saddle_is_not_certified(game):
    untrained = smfg.Solution.from_game(smfg.prepare(game(), N=128))
    assert "another policy costs" in untrained.certificate.failures[0]
    assert untrained.certificate.missed_gain > 0.9


def test_a_true_optimum_with_no_slope_is_certified():
    solution = smfg.solve(SystemicRisk(gamma=0, lambda_aim=0, dt=0.25), N=128)
    assert solution.status == "converged"
    assert np.abs(solution.curves["policy_0"]).max() < 1e-6


class TwoTaxes(EmissionsTax):
    """Two copies of the tax game. The second tax is counted in other units."""

    x0, per_unit, policy_dim = (1.0, 1.0), (1.0, 1.0), 2

    def validate(self):
        pass

    def running_cost(self, t, x, alpha, mu, lam):
        return super().running_cost(t, x, alpha, mu, lam / self.per_unit).sum(-1)

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return super().principal_running_cost(t, x, alpha, mu, lam / self.per_unit).sum(-1)


@pytest.mark.parametrize("per_unit", [1e-2, 1e4])
@pytest.mark.slow
def test_the_units_of_a_policys_components_do_not_matter(per_unit):
    solution = smfg.solve(TwoTaxes(dt=0.2, per_unit=[1, per_unit]), N=256)
    exact = exact_solution(EmissionsTax(dt=0.2)).curves["policy_0"]
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.curves["policy_0"], exact, atol=0.01)
    np.testing.assert_allclose(solution.curves["policy_1"] / per_unit, exact, atol=0.01)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"policy_bound": (0, 1)}, "Did you mean `policy_bounds`"),
        ({"minimizer": lambda *_: None}, "Did you mean `minimiser`"),
        ({"terminal_costs": lambda *_: None}, "Did you mean `terminal_cost`"),
        ({"running_cost": lambda _, t, x, alpha, mu, lam: (alpha**2 - 1) ** 2}, "no single minimum"),
    ],
)
def test_mistakes_that_would_pass_in_silence_are_refused(members, message):
    with pytest.raises(smfg.InputError, match=message):
        smfg.prepare(type("Mine", (Saddle,), members)())


def test_large_states_are_not_taken_for_a_linear_hamiltonian():
    assert smfg.prepare(EmissionsTax(x0=1e4, sigma=100, dt=0.5), N=16).solver.step == 0


def test_a_control_that_does_nothing_is_refused():
    members = dict.fromkeys(["drift", "running_cost"], lambda _, t, x, alpha, mu, lam: lam * x)
    with pytest.raises(smfg.InputError, match="linear in the control"):
        smfg.prepare(type("Mine", (Saddle,), members)())
