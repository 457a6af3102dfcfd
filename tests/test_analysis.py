"""Each part of the analysis against independent truth."""

import math
from functools import cache

import numpy as np
import pytest
from analysis_truth import (
    Contagion,
    best_flat_tax,
    cooperative_contagion,
    exact_slopes,
    few_in_contagion,
    finite_producers,
    producers_loss,
)

from stackelberg_mfg import Game, solve, solve_equilibrium
from stackelberg_mfg.analysis.chains.few_agents import FewOnChain
from stackelberg_mfg.analysis.subject import Subject
from stackelberg_mfg.exact import emissions_tax, exact_solution
from stackelberg_mfg.models import Contract, EmissionsTax, Epidemic, SystemicRisk

TAX = EmissionsTax(T=1.2, dt=0.2, sigma=0.6)
SOLVERS = ["bellman", pytest.param("lagrangian", marks=pytest.mark.slow)]


@cache
def taxed(solver="bellman"):
    return solve(TAX, solver=solver)


@cache
def contagion():
    return solve(Contagion())


def part(solution, name):
    content = solution.analyse(parts=name)
    assert content["parts"][name]["status"] == "converged", content["parts"][name]
    return content


def assert_slopes(solution, game, names, nothing):
    """To 2 %, or to `nothing` where the derivative is near zero."""
    found = part(solution, "sensitivities")["sensitivities"]
    for name, slope in exact_slopes(game, names).items():
        np.testing.assert_allclose(found[name], slope, rtol=0.02, atol=nothing, err_msg=name)
    return found


@pytest.mark.slow
def test_no_tax_and_the_best_flat_one():
    content, (level, cost) = (
        taxed().analyse(parts=["unregulated_cost", "best_constant_cost"]),
        best_flat_tax(TAX),
    )
    assert content["unregulated_cost"] == pytest.approx(emissions_tax.response(TAX, 0).principal_cost, 1e-4)
    assert content["best_constant_cost"] == pytest.approx(cost, 1e-4)
    assert content["best_constant_policy"] == pytest.approx([level], 0.01)


@pytest.mark.parametrize("solver", SOLVERS)
def test_producers_who_cooperate_restrain_their_capacity(solver):
    cost, loss = producers_loss(TAX, taxed(solver).curves["policy_0"])
    found = part(taxed(solver), "price_of_anarchy")["price_of_anarchy"]
    assert found["equilibrium_cost"] == pytest.approx(cost, 2e-3)
    assert found["difference"] == pytest.approx(loss, 0.02)
    assert found["ratio"] == pytest.approx((cost - loss) / cost, 2e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_sensitivities_of_the_tax(solver):
    names = ["T", "x0", "x0_std", "sigma", "delta", "k", "price", "impact", "q", "damage", "r"]
    found = assert_slopes(taxed(solver), TAX, names, nothing=2e-3)
    assert found.keys() == {*names, "rho", "kappa"}


@pytest.mark.slow
def test_sensitivities_through_lists_and_a_bound_that_holds():
    game = SystemicRisk(
        T=1, dt=0.2, gamma=20, x0=0.5, epsilon=[0.3, 1], a=[1, 0.5], lambda_aim=[0.5, 0.3], weights=[1, 0.8]
    )
    assert exact_solution(game).curves["policy_0"].max() == pytest.approx(math.sqrt(0.3))
    solution = solve(game, solver="lagrangian", tolerance=0.002)
    assert_slopes(
        solution, game, ["gamma", "epsilon", "a", "lambda_aim", "weights", "sigma", "x0", "D"], 2e-3
    )


@pytest.mark.slow
def test_a_contract_against_its_closed_form():
    game = Contract(T=1, dt=0.2, gamma=0.5, beta1=0.2, kappa=0.3)
    solution = solve(game)
    found = assert_slopes(solution, game, ["a", "k", "beta1", "beta2", "gamma", "sigma", "x0"], 2e-3)
    assert found["kappa"] == pytest.approx(-1)
    content = solution.analyse(parts=["unregulated_cost", "best_constant_cost", "first_best_cost"])
    mean, variance = game.x0, 0.0
    for _ in range(game.time_steps):
        mean += ((game.a + game.beta1) * mean - game.gamma * variance) * game.dt
        variance = (1 + game.a * game.dt) ** 2 * variance + game.dt
    assert content["unregulated_cost"] == pytest.approx(-game.kappa - mean, abs=2e-3)
    assert content["first_best_cost"] == pytest.approx(exact_solution(game).principal_cost, abs=2e-3)
    assert content["best_constant_cost"] is None


class Salesmen(Game):
    """With utility log ξ, the first best's effort a has a·exp(a²/2) = 1."""

    T, dt, x0, sigma, payment = 1.0, 0.25, 0.0, 0.5, True
    policy_dim = 0

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha**2 / 2

    def minimiser(self, t, x, p, mu, lam):
        return -p

    def principal_terminal_cost(self, x, mu, lam):
        return -x

    def utility(self, xi):
        return xi.log()

    def inverse_utility(self, u):
        return u.exp()


@pytest.mark.slow
def test_the_first_best_insures_agents_who_dislike_risk():
    solution, effort = solve(Salesmen()), np.linspace(0, 2, 2001)
    best = (np.exp(effort**2 / 2) - effort).min()
    assert part(solution, "first_best_cost")["first_best_cost"] == pytest.approx(best, abs=2e-3)
    assert solution.principal_cost > best + 0.02


@pytest.mark.slow
def test_a_finite_game_with_a_payment():
    game = Epidemic(T=12, dt=1.0)
    solution = solve(game)
    names = ["beta", "recovery", "c_lambda", "c_infected", "infection_cost", "policy_weights", "lambda_aim"]
    found = assert_slopes(solution, game, names, 1e-4)
    costs = [
        exact_solution(Epidemic(T=12, dt=1.0, p0=[0.9 - h, 0.1 + h, 0])).principal_cost for h in (-1e-4, 1e-4)
    ]
    assert found["p0"][1] == pytest.approx((costs[1] - costs[0]) / 2e-4, 0.02)
    best = part(solution, "first_best_cost")["first_best_cost"]
    assert best == pytest.approx(exact_solution(game).principal_cost, 1e-4)


@pytest.mark.slow
def test_the_extrapolation_comes_near_the_exact_limit():
    fine, finer = (
        exact_solution(EmissionsTax(T=1.2, dt=dt, sigma=0.6)).principal_cost for dt in (0.01, 0.005)
    )
    limit, content = 2 * finer - fine, part(taxed(), "continuous_time_cost")
    assert abs(content["continuous_time_cost"] - limit) < abs(content["principal_cost"] - limit) / 8
    coarse, half = (
        exact_solution(EmissionsTax(T=1.2, dt=dt, sigma=0.6)).curves["policy_0"] for dt in (0.2, 0.1)
    )
    change = np.sqrt(np.mean((half[::2] - coarse) ** 2))
    assert content["continuous_time"]["policy_change"] == pytest.approx(change, 0.05)


@pytest.mark.parametrize("solver", SOLVERS)
def test_finitely_many_producers(solver):
    solution = taxed(solver)
    crowds = part(solution, "finite_population")["finite_population"]
    for agents, crowd in crowds.items():
        truths = finite_producers(TAX, solution.curves["policy_0"], int(agents))
        for key, truth in zip(
            ("principal_cost", "deviation_gain", "own_state_deviation_gain"), truths, strict=True
        ):
            slack = 1e-3 if key == "principal_cost" else 0.05 * truth + 3e-7
            assert crowd[key] == pytest.approx(truth, abs=4 * crowd[f"{key}_stderr"] + slack), (agents, key)
    assert crowds["10"]["deviation_gain_stderr"] < 0.1 * crowds["10"]["deviation_gain"]
    # Watching the crowd is worth 1/N, and moving it 1/N².
    assert 5 < crowds["100"]["deviation_gain"] / crowds["1000"]["deviation_gain"] < 30
    assert 60 < crowds["10"]["own_state_deviation_gain"] / crowds["100"]["own_state_deviation_gain"] < 150


def test_four_agents_of_a_discrete_game_against_enumeration():
    solution = contagion()
    goes_out = solution.control(np.arange(3.0))[..., 1]
    cost, gain = few_in_contagion(Contagion(), solution.curves["policy_0"][0], goes_out, 4)
    crowd = FewOnChain(Subject(solution)).among(4)
    assert crowd.principal_cost.value == pytest.approx(cost, abs=4 * crowd.principal_cost.stderr)
    assert abs(cost - solution.principal_cost) > 10 * crowd.principal_cost.stderr
    assert crowd.gain.value == pytest.approx(gain, rel=0.1)


def test_cooperation_in_a_discrete_game():
    found = part(contagion(), "price_of_anarchy")["price_of_anarchy"]
    best = cooperative_contagion(Contagion(), contagion().curves["policy_0"][0])
    assert found["equilibrium_cost"] == pytest.approx(contagion().curves["mean_value"][0])
    assert found["difference"] == pytest.approx(found["equilibrium_cost"] - best, rel=1e-3)


@pytest.mark.slow
def test_sensitivities_under_a_fixed_policy_against_equilibria_solved_again():
    found = part(solve_equilibrium(Contagion(), 0.3), "sensitivities")["sensitivities"]
    for name in ("spread", "entropy"):
        costs = [
            solve_equilibrium(Contagion(**{name: getattr(Contagion, name) + h}), 0.3).principal_cost
            for h in (-1e-4, 1e-4)
        ]
        assert found[name] == pytest.approx((costs[1] - costs[0]) / 2e-4, 1e-3)
    assert "horizon" not in found


class Derived(EmissionsTax):
    """The same game, whose parameters arrive through `math`, a constructor and a count."""

    log_damage = 0.5
    halves = 2

    def __init__(self, stiffness=1.0, **parameters):
        super().__init__(T=0.6, dt=0.2, k=stiffness, **parameters)
        self.cost_of_tax = 1.0 * self.r

    def principal_running_cost(self, t, x, alpha, mu, lam):
        harm = math.exp(self.log_damage) / 2 * mu.mean**2
        return harm + sum(self.cost_of_tax / 4 * lam**2 for _ in range(self.halves))


@pytest.mark.slow
def test_parameters_are_followed_wherever_they_go():
    content = part(solve(Derived(1.5), solver="bellman"), "sensitivities")
    exact = exact_slopes(EmissionsTax(T=0.6, dt=0.2, k=1.5, damage=math.exp(0.5)), ["damage", "r", "k"])
    found = content["sensitivities"]
    assert found["log_damage"] == pytest.approx(exact["damage"] * math.exp(0.5), 0.005)
    assert [found["r"], found["k"], found["damage"]] == pytest.approx(
        [float(exact["r"]), float(exact["k"]), 0], 0.01
    )
    assert "halves" not in found
    assert any(note.startswith("halves is left out") for note in content["parts"]["sensitivities"]["notes"])
    assert content["elasticities"]["k"] == pytest.approx(1.5 * found["k"] / content["principal_cost"])
