"""Dynamic programming on grids, against closed forms, finite differences and simulation."""

import numpy as np
import pytest
import torch
from cases.cyber_subsidy import CyberSubsidy
from cases.far_prize import FarPrize
from cases.ridge import Ridge
from cases.shortfall import Shortfall
from core_helpers import rms
from run_helpers import summary_of
from table_helpers import slopes_by_adjoint_and_difference

import stackelberg_mfg as smfg
from stackelberg_mfg.api import fit
from stackelberg_mfg.bellman.agent.control_problem import table_policy
from stackelberg_mfg.bellman.agent.policy_iteration import improve
from stackelberg_mfg.bellman.choosing import discretise
from stackelberg_mfg.exact import emissions_tax, exact_solution
from stackelberg_mfg.models import Contract, EmissionsTax, Epidemic, SystemicRisk


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.fixture(scope="module")
def tax():
    return smfg.solve(EmissionsTax(dt=0.2, damage=3), solver="bellman")


@pytest.mark.parametrize(
    "game",
    [
        SystemicRisk(dt=0.2, gamma=30, sigma=0.8),
        slow(SystemicRisk()),
        slow(EmissionsTax()),
        slow(SystemicRisk(dt=0.1, a=[1, 0.5], lambda_aim=[0.5, 0.2], x0=0.5)),
    ],
)
def test_policies_are_those_of_the_closed_forms(game):
    summary = smfg.solve(game, solver="bellman").summary()
    assert summary["status"] == "converged"
    assert summary["policy_error"] < 0.001
    assert abs(summary["cost_error"]) < 2 * abs(summary["grid_cost_change"]) + 1e-5


@pytest.mark.parametrize(
    ("game", "cost"),
    [(FarPrize(), 2.967), (Ridge(x0=[0.0]), -0.10120), slow(Ridge(x0=[0.0, 0.0]), -0.10120)],
)
def test_equilibria_with_distant_or_waving_values(game, cost):
    solution = smfg.solve_equilibrium(game, 0.0, solver="bellman")
    assert solution.status == "converged"
    assert solution.principal_cost == pytest.approx(cost, rel=1e-3, abs=2e-4)


def test_a_prize_beyond_the_first_grid_widens_it():
    class Farther(FarPrize):
        def terminal_cost(self, x, mu, lam):
            return -torch.exp(-2 * (x - 0.3) ** 2) - 150 * torch.exp(-((x + 14) ** 2))

    assert smfg.solve_equilibrium(Farther(dt=0.1), 0.0, solver="bellman").final_state[0] < -13.5


@pytest.mark.filterwarnings("error")
def test_agents_who_rush_far_beyond_the_grid_are_followed():
    class Rush(smfg.Game):
        T, dt, sigma, x0 = 1.0, 0.1, 0.5, [0.0, 0.0]

        def drift(self, t, x, alpha, mu, lam):
            return alpha

        def running_cost(self, t, x, alpha, mu, lam):
            return (alpha**2 / 2 + (mu.control_mean - lam) * alpha).sum(-1)

        def terminal_cost(self, x, mu, lam):
            return 0.1 * torch.cos(2.5 * x).sum(-1)

    nodes, lam = discretise(Rush().double()), torch.full((11, 1, 1), 80.0).double()
    with torch.no_grad():
        assert not nodes.solve(table_policy(lam), None, 1e-3, False).found
        solved = nodes.roughly(table_policy(lam), None, 1e-3)
    # α + ᾱ = λ, but for the ripples of the terminal cost.
    assert solved.found
    assert (solved.flow.mass[-1, 0] @ solved.problem.space.x).tolist() == pytest.approx([40, 40], abs=0.5)


def test_a_control_just_within_its_bound_does_not_jam_the_other_component():
    class Coupled(smfg.Game):
        T, dt, sigma, x0, control_dim, control_bounds = 1.0, 0.5, 0.5, 0.0, 2, (-1.0, 1.0)

        def drift(self, t, x, alpha, mu, lam):
            return alpha[..., :1] + alpha[..., 1:]

        def running_cost(self, t, x, alpha, mu, lam):
            a, b = alpha.unbind(-1)
            return (a**2 + b**2 + a * b) / 2 - 5 * a - lam[..., 0] * b

    policy = table_policy(torch.full((3, 1, 1), 0.8).double())
    problem = discretise(Coupled().double()).problem(policy)
    start = torch.tensor([1 - 1e-9, 0.0], dtype=torch.float64).expand_as(problem.resting.controls)
    best = improve(problem.facing(problem.resting, policy), problem.controls, start, torch.ones(()), 1e-7)
    # With a = 1, the best b is λ − 1/2.
    assert best.controls[0, 0, 20].tolist() == pytest.approx([1, 0.3], abs=1e-6)


def test_the_functions_of_a_solution(tax):
    t, policy = tax.curves["t"], tax.curves["policy_0"]
    exact = emissions_tax.response(tax.game, policy)
    assert rms(policy, exact_solution(tax.game).curves["policy_0"]) < 1e-3
    np.testing.assert_allclose(
        tax.control(t, 1.5)[:, 0], exact.mean_control + exact.feedback * (1.5 - exact.mean[:-1]), atol=2e-3
    )
    paths = tax.simulate(20_000)
    np.testing.assert_allclose(paths.states[..., 0].mean(1), exact.mean, atol=0.01)
    np.testing.assert_allclose(paths.values[:-1].mean(1), exact.mean_value[:-1], atol=0.02)
    assert tax.final_state == pytest.approx([exact.mean[-1]], abs=1e-6)


def test_a_saved_solution_opens_with_the_same_numbers(tax, tmp_path):
    tax.save(tmp_path / "run")
    loaded = smfg.Solution.load(tmp_path / "run")
    assert loaded.principal_cost == tax.principal_cost
    np.testing.assert_array_equal(loaded.control(1.0, [0.5, 1.0]), tax.control(1.0, [0.5, 1.0]))


def test_correlated_noise_has_its_covariance():
    class Drifting(Ridge):
        def terminal_cost(self, x, mu, lam):
            return 0 * x[..., 0]

        def principal_terminal_cost(self, x, mu, lam):
            return torch.cos(x[..., 0] + 2 * x[..., 1])

    sigma = np.array([[0.5, 0.0], [-0.4, 0.3]])
    solution = smfg.solve_equilibrium(Drifting(x0=[0.2, 0.0], sigma=sigma, dt=0.25), 0.0, solver="bellman")
    variance = np.square(np.array([1, 2]) @ sigma).sum()
    assert solution.principal_cost == pytest.approx(np.cos(0.2) * np.exp(-variance / 2), abs=2e-4)


class PriceImpact(Shortfall):
    def running_cost(self, t, x, alpha, mu, lam):
        return alpha**2 / 2 + (0.7 * mu.control_mean - lam) * alpha + 3 * mu.variance * x

    minimiser = smfg.Game.minimiser


@pytest.mark.parametrize(
    "game", [PriceImpact(dt=0.2), CyberSubsidy(dt=0.5, T=4), Epidemic(dt=2, payment=False)]
)
def test_the_adjoint_gives_the_gradient_of_finite_differences(game):
    slope, difference = slopes_by_adjoint_and_difference(game.double(), 0.3, anywhere=True)
    assert slope == pytest.approx(difference, rel=1e-3)


def test_a_policy_of_the_state_reaches_its_closed_form():
    class Subsidy(smfg.Game):
        """The control equals the subsidy, so the principal solves a control problem of her own."""

        T, dt, sigma, x0, x0_std = 1.0, 0.25, 0.5, 0.5, 0.5

        def drift(self, t, x, alpha, mu, lam):
            return alpha

        def running_cost(self, t, x, alpha, mu, lam):
            return (alpha - lam) ** 2 / 2

        def principal_running_cost(self, t, x, alpha, mu, lam):
            return lam**2 / 2

        def principal_terminal_cost(self, x, mu, lam):
            return x**2 / 2

    curvature = 1 / (1 + 0.25 * np.arange(4, -1, -1))
    solution = smfg.solve(Subsidy(), solver="bellman", policy="t_x")
    assert solution.status == "converged"
    assert solution.principal_cost == pytest.approx(
        (curvature[0] * 0.5 + curvature[1:].sum() * 0.0625) / 2, rel=1e-3
    )
    assert solution.policy(0.5, 0.6) == pytest.approx([-0.6 * curvature[2]], rel=0.03)


@pytest.mark.parametrize("stop", [3, 25])
def test_a_resumed_run_ends_like_an_uninterrupted_one(tax, stop):
    first = smfg.prepare(EmissionsTax(dt=0.2, damage=3), solver="bellman")
    for _ in range(stop):
        first.solver.loss()
        first.solver.update()
    second = smfg.prepare(EmissionsTax(dt=0.2, damage=3), solver="bellman")
    second.solver.restore(*first.solver.save())
    fit(second)
    assert second.solver.history == tax.history


def test_the_command_line_writes_a_whole_run(smfg):
    assert (
        smfg("train", "model=emissions_tax", "dt=0.5", "solver=bellman", "N=64", "hydra.run.dir=run").code
        == 0
    )
    summary = summary_of("run")
    assert (summary["status"], summary["solver"]) == ("converged", "bellman")
    assert summary["policy_error"] < 1e-3
    assert any("N=64" in notice for notice in summary["notices"])


def test_a_run_cut_short_says_so():
    solution = smfg.solve(EmissionsTax(dt=0.5), solver="bellman", steps=2)
    assert "more steps" in solution.certificate.failures[0]
    assert solution.certificate.missed_gain > 0.5


@pytest.mark.parametrize(
    ("game", "settings", "message"),
    [
        (SystemicRisk(rho=0.3), {}, "common noise.*solver=lagrangian"),
        (SystemicRisk(a=[1, 1, 1]), {}, "3 dimensions.*solver=lagrangian"),
        (Contract(), {}, "path.*solver=explicit_payment"),
        (EmissionsTax(), {"policy": "t_mu"}, "population.*solver=lagrangian"),
    ],
)
def test_what_a_grid_cannot_hold_is_refused_with_the_solver_to_use(game, settings, message):
    with pytest.raises(smfg.InputError, match=message):
        smfg.prepare(game, solver="bellman", **settings)


@pytest.mark.slow
def test_agents_who_start_at_one_point_split_between_two_crowded_prizes():
    class TwoPrizes(FarPrize):
        def terminal_cost(self, x, mu, lam):
            right = mu.expect(lambda y: torch.sigmoid(4 * y))
            return -(6 - 4 * right) * torch.exp(-4 * (x - 2) ** 2) - (3 + right) * torch.exp(
                -4 * (x + 2) ** 2
            )

    # The prizes are equal when three in five go right.
    solution = smfg.solve_equilibrium(TwoPrizes(dt=0.1, x0_std=0), 0.0, solver="bellman")
    assert solution.status == "converged"
    assert solution.final_state[0] == pytest.approx(0.2 * 1.93, abs=0.02)


def test_equations_with_single_precision_tables_of_their_own_are_solved():
    class Tabled(CyberSubsidy):
        def terminal_cost(self, x, mu, lam):
            return x @ torch.tensor([1.0, 0.0, 1.0, 0.0])

    class Plain(CyberSubsidy):
        def terminal_cost(self, x, mu, lam):
            return x[..., 0] + x[..., 2]

    tabled, plain = (smfg.solve_equilibrium(game(T=1), 0.3) for game in (Tabled, Plain))
    assert tabled.principal_cost == pytest.approx(plain.principal_cost)
