"""Risk-sensitive agents against the Riccati equation, closed forms and plain quadrature."""

import numpy as np
import pytest
import torch
from core_helpers import prepared, trained
from references import risk_riccati
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import stackelberg_mfg as smfg
from stackelberg_mfg.models import CaraContract, Epidemic

ENGINES = [{"solver": "bellman"}, {"solver": "lagrangian", "N": 256}]


class Wary(smfg.Game):
    T, dt, sigma, x0, x0_std = 1.0, 0.25, 0.6, 1.0, 0.3
    q, closing, impact, aversion = 0.5, 1.0, 0.3, 2.0
    risk = smfg.RiskSensitive("aversion")

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return (alpha**2 / 2 + self.q * x**2 / 2 + (lam + self.impact * mu.mean) * x).sum(-1)

    def minimiser(self, t, x, p, mu, lam):
        return -p

    def terminal_cost(self, x, mu, lam):
        return self.closing / 2 * (x**2).sum(-1)

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return lam**2 / 2

    def principal_terminal_cost(self, x, mu, lam):
        return 2 * ((mu.mean - 1.5) ** 2).mean(-1)


def uncertified(game, rule=None, **settings):
    return smfg.Solution.from_game(trained(game, rule, **settings))


@pytest.mark.parametrize(("aversion", "settings"), [(2.0, ENGINES[0]), (-1.0, ENGINES[0]), (2.0, ENGINES[1])])
def test_the_response_is_that_of_the_riccati_equation(aversion, settings):
    game = Wary(aversion=aversion)
    solution, x = uncertified(game, 0.3, **settings), np.array([0.6, 1.4])
    mean, values, controls = risk_riccati.equilibrium(game, np.full(4, 0.3))
    assert solution.curves["mean_state_0"] == pytest.approx(mean[:-1], abs=2e-3)
    assert solution.control(0, x)[:, 0] == pytest.approx(-controls[0] @ [x, x**0], abs=0.02)
    assert solution.value(0, x) == pytest.approx(values[0] @ [x**2 / 2, x, x**0], abs=0.01)
    assert solution.curves["mean_value"][0] == pytest.approx(values[0] @ [1.09 / 2, 1, 1], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("x0", "solver"), [(1.0, "bellman"), ([1.0] * 3, "lagrangian")])
def test_the_best_policy_in_one_dimension_and_in_three(x0, solver):
    solution = smfg.solve(Wary(x0=x0, aversion=1.5), solver=solver)
    cost, policy = risk_riccati.optimum(Wary(aversion=1.5))
    assert solution.status == "converged"
    assert solution.principal_cost == pytest.approx(cost, abs=2e-3)
    assert solution.curves["policy_0"] == pytest.approx(policy, abs=0.02)


class Wavy(Wary):
    dt, x0, x0_std, sigma, q, impact = 1.0, 0.3, 0.0, 0.5, 0.0, 0.0

    def terminal_cost(self, x, mu, lam):
        return 0.5 * torch.sin(2 * x)


@pytest.mark.parametrize("settings", ENGINES)
def test_a_long_step_is_weighed_exactly_where_the_value_is_not_quadratic(settings):
    z = np.linspace(-8, 8, 801)

    def cost(alpha):
        return alpha**2 / 2 + logsumexp(np.sin(2 * (0.3 + alpha + 0.5 * z)) - z**2 / 2) / 2

    best = minimize_scalar(cost, bounds=(-2, 2), method="bounded").x
    assert uncertified(Wavy(), 0.0, **settings).curves["mean_control_0"][0] == pytest.approx(best, abs=4e-3)


@pytest.mark.parametrize("x0", [1.0, pytest.param([1.0] * 3, marks=pytest.mark.slow)])
def test_the_certificate_faults_agents_who_ignore_their_risk(x0):
    careless, game = trained(Wary(x0=x0, aversion=0.0), 0.3, N=128), prepared(Wary(x0=x0), 0.3, N=128)
    game.solver.load_weights(careless.solver.weights())
    assert smfg.Solution.from_game(game).certificate.relative_exploitability > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("settings", ENGINES)
def test_an_infinite_expectation_is_not_taken_for_an_answer(settings):
    # The control is cheap enough for the saddle point to exist, but one step's risk has no finite price.
    game = Wary(dt=1.0, closing=2.0, aversion=2.0)
    with pytest.raises(OverflowError):
        risk_riccati.equilibrium(game, np.zeros(1))
    solution = smfg.solve_equilibrium(game, 0.0, **settings)
    assert solution.status == "not_converged"
    assert "may be infinite" in solution.certificate.failures[0]


class Heteroscedastic(Wary):
    def volatility(self, t, x, alpha, mu, lam):
        return self.sigma * (1 + 0 * x)


def test_a_volatility_that_is_an_equation_is_feared_alike():
    mean = risk_riccati.equilibrium(Wary(), np.full(4, 0.3))[0]
    assert uncertified(Heteroscedastic(), 0.3, N=256).final_state == pytest.approx(mean[-1], abs=2e-3)


def certainty_equivalent(solution):
    game, paths = solution.game, solution.simulate(40_000, seed=3)
    wealth = paths.payment - game.k / 2 * (paths.controls[..., 0] ** 2).sum(0) * game.dt
    return -np.log(np.exp(-game.risk_aversion * wealth).mean()) / game.risk_aversion


@pytest.mark.parametrize("rho", [0.0, 0.6])
def test_the_explicit_payment_has_the_closed_form(rho):
    game = CaraContract(dt=0.25, risk_aversion=1.0, rho=rho)
    solution = uncertified(game, N=32 if rho else 128, populations=16 if rho else 1)
    # She insures agents against the common noise.
    risk = game.sigma**2 * (1 - rho**2)
    worth = 1.5 * (1 + 0.65 * game.dt) ** np.arange(3, -1, -1)
    cost = game.reserve - (1 + 0.65 * game.dt) ** 4 - (worth**2).mean() / (2 * (1 + risk))
    assert solution.principal_cost == pytest.approx(cost, abs=1e-3)
    assert solution.curves["mean_control_0"] == pytest.approx(worth / (1 + risk), rel=5e-3)
    assert certainty_equivalent(solution) == pytest.approx(game.reserve, abs=0.02)


class CappedCara(CaraContract):
    payment_bounds = smfg.Clipped(0, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "settings"), [(CaraContract, {"solver": "lagrangian"}), (CappedCara, {})])
def test_a_learned_payment_is_just_accepted(kind, settings):
    solution = smfg.solve(kind(dt=0.25, risk_aversion=0.5, a=0.0, beta1=0.0, beta2=0.0), **settings)
    assert solution.status == "converged"
    assert certainty_equivalent(solution) == pytest.approx(0.2, abs=0.012)
    if kind is CaraContract:
        # A payment that bends does a little better than the linear one.
        assert solution.principal_cost == pytest.approx(0.2 - 1 - 1 / (2 * 1.32), abs=0.005)


class Steering(Wary):
    minimiser = smfg.Game.minimiser

    def volatility(self, t, x, alpha, mu, lam):
        return 0.5 + 0.1 * alpha**2


@pytest.mark.parametrize(
    ("game", "settings", "message"),
    [
        (Wary(), {"solver": "penalty"}, "`risk` with solver=penalty"),
        (Wary(rho=0.3), {}, "`risk` with common noise"),
        (Steering(), {}, "`risk` with a `volatility` that reads the control"),
        (type("Ill", (Epidemic,), {"risk": smfg.RiskSensitive(1.0)})(), {}, "`risk` with finite states"),
        (type("Two", (Wary,), {"risk": smfg.RiskSensitive([1.0, 2.0])})(), {}, "one finite number"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(game, settings, message):
    with pytest.raises(smfg.InputError, match=message):
        smfg.prepare(game, **settings)
