"""The exact solutions against stored optima, brute force, and simulations of the games' own equations."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from stackelberg_mfg import Population
from stackelberg_mfg.equations.population import StateShares
from stackelberg_mfg.exact import contract, emissions_tax, exact_solution, systemic_risk
from stackelberg_mfg.models import Contract, EmissionsTax, Epidemic, SystemicRisk

REFERENCE = json.loads((Path(__file__).parent / "data" / "reference.json").read_text())
GAMES = {"systemic": SystemicRisk, "contract": Contract, "emissions": EmissionsTax, "epidemic": Epidemic}
TWO_CURRENCIES = {
    "a": [0.5, 1.2],
    "c": [2.0, 0.3],
    "epsilon": [0.5, 2.0],
    "lambda_aim": [0.6, -0.2],
    "weights": [1.0, 0.5],
    "sigma": [[0.9, 0.4], [-0.2, 0.7]],
    "x0": [0.4, 0.2],
    "x0_std": [0.5, 0.1],
    "rho": 0.4,
    "gamma": 8.0,
    "T": 1.0,
    "dt": 0.2,
}
OTHER_TAX = {"delta": 0.5, "k": 0.7, "impact": 2.0, "q": 1.1, "r": 0.4, "sigma": 0.8, "T": 1.0, "dt": 0.2}


def columns(exact, name):
    return np.column_stack([curve for key, curve in exact.curves.items() if key.startswith(name)])


def simulate(game, policy, control, outsider=None):
    """Costs on the game's own equations: the principal's, and an agent's or the `outsider`'s from each time.

    The noise has exact first and second moments, within and across populations, so quadratic costs are exact.
    """
    game, steps, m = game.double(), game.time_steps, game.state_dim
    count = (steps + 1) * m
    points = torch.cat([torch.eye(count), -torch.eye(count)]).double() * count**0.5
    noise = points.reshape(-1, steps + 1, m).transpose(0, 1)
    sigma = torch.as_tensor(game.sigma, dtype=torch.float64)
    sigma = sigma if sigma.ndim == 2 else sigma * torch.eye(m).double()
    x = own_x = game.initial_state(noise[0]).expand(2 * count, -1, -1)
    principal, costs = 0.0, []
    for n, lam in enumerate(torch.as_tensor(policy)):
        t, mean = torch.tensor(n * game.dt), x.mean(-2, keepdim=True)
        alpha, own_alpha = control(n, x, mean), (outsider or control)(n, own_x, mean)
        mu = Population(x, alpha)
        principal += game.principal_running_cost(t, x, alpha, mu, lam).mean() * game.dt
        costs.append(game.running_cost(t, own_x, own_alpha, mu, lam).mean() * game.dt)
        shock = game.rho * noise[n + 1][:, None] + (1 - game.rho**2) ** 0.5 * noise[n + 1]
        shock = shock @ sigma.T * game.dt**0.5
        x = x + game.drift(t, x, alpha, mu, lam) * game.dt + shock
        own_x = own_x + game.drift(t, own_x, own_alpha, mu, lam) * game.dt + shock
    costs.append(game.terminal_cost(own_x, Population(x), lam).mean())
    return float(principal), np.cumsum(np.array(costs)[::-1])[::-1], x.numpy()


def brute_force(cost, start, bounds=None):
    options = {"ftol": 1e-14, "gtol": 1e-9}
    return minimize(cost, np.ravel(start), method="L-BFGS-B", bounds=bounds, options=options)


def best_response_gain(game, policy, control, everyone, shift):
    """Search over shifts of an outsider's control, whose feedback is already the best."""

    def shifted(by):
        return lambda n, x, mean: control(n, x, mean) + torch.as_tensor(by.reshape(shift.shape)[n])

    def cost(by):
        return simulate(game, policy, shifted(shift) if everyone else control, shifted(by))[1][0]

    return cost(shift) - minimize(cost, shift.ravel(), method="BFGS", options={"gtol": 1e-5}).fun


@pytest.mark.parametrize("name", REFERENCE)
def test_stored_optima(name):
    stored = REFERENCE[name]
    game = GAMES[name.split("_")[0]](**stored["parameters"])
    exact = exact_solution(game)
    assert exact.principal_cost == pytest.approx(stored["principal_cost"], abs=2e-7)
    assert {len(curve) for curve in exact.curves.values()} == {game.time_steps}
    for key in {"policy", "mean_state", "mean_control"} & set(stored):
        expected = np.array(stored[key])[: game.time_steps].reshape(game.time_steps, -1)
        np.testing.assert_allclose(columns(exact, key), expected, atol=5e-5)
    if "default_probability" in stored:
        default = systemic_risk.response(game, stored["policy"]).default_probability
        assert default == pytest.approx(stored["default_probability"], abs=1e-7)
    if "feedback_slope" in stored:
        np.testing.assert_allclose(contract.response(game).feedback, stored["feedback_slope"], atol=1e-7)
    if "susceptible_contact" in stored:
        share, advice = exact.curves["mean_state_0"], exact.curves["policy_0"]
        expected = share * stored["susceptible_contact"] + (1 - share) * advice
        np.testing.assert_allclose(exact.curves["mean_control_0"], expected, atol=5e-5)


def test_no_solution_where_the_formulas_do_not_apply():
    class Changed(EmissionsTax):
        pass

    assert exact_solution(Changed()) is None
    assert exact_solution(SystemicRisk(payment=True)) is None
    assert exact_solution(EmissionsTax(payment=True)) is None
    assert exact_solution(Contract(payment=False)) is None
    assert exact_solution(Epidemic(payment=False)) is None
    assert exact_solution(Contract(a=1e6)) is None  # overflows
    assert exact_solution(Contract(beta1=-20.0, gamma=50.0, dt=0.2)) is None  # variance pays without bound
    assert exact_solution(Epidemic(recovery=6.0)) is None  # a probability above one


def test_systemic_risk_response_matches_the_equations():
    game = SystemicRisk(**TWO_CURRENCIES)
    policy = np.random.default_rng(0).uniform(-0.7, 0.7, (5, 2))
    exact = systemic_risk.response(game, policy)
    off_aim, values, x = simulate(
        game, policy, lambda n, x, mean: torch.tensor(exact.feedback[n]) * (mean - x)
    )
    reserves = x @ TWO_CURRENCIES["weights"]
    default = float(torch.special.ndtr(torch.tensor((game.D - reserves.mean()) / reserves.std())))
    assert exact.principal_cost == pytest.approx(off_aim + game.gamma * default)
    np.testing.assert_allclose(exact.mean_value, values)
    np.testing.assert_allclose(exact.variance[-1], x.var(1).mean(0))


@pytest.mark.parametrize("threshold", [-0.001, 0.9])
def test_systemic_risk_optimum_matches_brute_force(threshold):
    game = SystemicRisk(**TWO_CURRENCIES, D=threshold)
    bounds = [(-(e**0.5), e**0.5) for e in TWO_CURRENCIES["epsilon"]] * 5
    found = brute_force(
        lambda lam: systemic_risk.response(game, lam.reshape(5, 2)).principal_cost, np.zeros(10), bounds
    )
    np.testing.assert_allclose(columns(exact_solution(game), "policy").ravel(), found.x, atol=1e-5)


@pytest.mark.parametrize("everyone", [False, True])
def test_systemic_risk_gain_matches_a_searched_best_response(everyone):
    game = SystemicRisk(**TWO_CURRENCIES)
    policy, shift = np.random.default_rng(1).uniform(-0.7, 0.7, (2, 5, 2))
    feedback = torch.tensor(systemic_risk.response(game, policy).feedback)
    gain = best_response_gain(game, policy, lambda n, x, mean: feedback[n] * (mean - x), everyone, shift)
    assert systemic_risk.gain_from_shift(game, policy, shift, everyone=everyone) == pytest.approx(gain, 1e-5)


def test_tax_response_matches_the_equations_under_common_noise():
    game = EmissionsTax(**OTHER_TAX, rho=0.6)
    policy = np.random.default_rng(2).normal(size=(5, 1))
    e = emissions_tax.response(game, policy)

    def control(n, x, mean, own_change=0.0, mean_change=0.0):
        own, crowd = e.feedback[n] + own_change, e.mean_feedback[n] + mean_change
        return e.mean_control[n] + own * (x - mean) + crowd * (mean - e.mean[n])

    def outsider_cost(*changes):
        return simulate(game, policy, control, lambda *state: control(*state, *changes))[1][0]

    cost, values, x = simulate(game, policy, control)
    assert e.principal_cost == pytest.approx(cost)
    np.testing.assert_allclose(e.mean_value, values)
    np.testing.assert_allclose([e.mean[-1], e.variance[-1]], [x.mean(), x.var(1).mean()])
    np.testing.assert_allclose(minimize(lambda c: outsider_cost(*c), [0.2, 0.2]).x, 0, atol=2e-3)


def test_tax_optimum_matches_brute_force():
    game = EmissionsTax(**OTHER_TAX, rho=0.6)
    found = brute_force(lambda lam: emissions_tax.response(game, lam).principal_cost, np.zeros(5))
    np.testing.assert_allclose(exact_solution(game).curves["policy_0"], found.x, atol=1e-5)


@pytest.mark.parametrize("everyone", [False, True])
def test_tax_gain_matches_a_searched_best_response(everyone):
    game = EmissionsTax(**OTHER_TAX)
    policy, shift = np.random.default_rng(3).normal(size=(2, 5, 1))
    e = emissions_tax.response(game, policy)
    gain = best_response_gain(
        game, policy, lambda n, x, _: e.mean_control[n] + e.feedback[n] * (x - e.mean[n]), everyone, shift
    )
    assert emissions_tax.gain_from_shift(game, shift, everyone=everyone) == pytest.approx(gain, 1e-5)


def test_contract_matches_brute_force_on_the_equations():
    game = Contract(
        beta1=0.3,
        beta2=-0.2,
        gamma=0.8,
        k=1.5,
        sigma=0.7,
        rho=0.5,
        x0=0.3,
        x0_std=0.6,
        kappa=0.4,
        T=1,
        dt=0.25,
    )

    def outcome(plan):
        return simulate(game, np.zeros((4, 0)), lambda n, x, mean: plan[n] + plan[4 + n] * (x - mean))

    def cost(plan):
        _, values, x = outcome(plan)
        return values[0] - game.kappa - x.mean()

    found, exact = brute_force(cost, np.zeros(8)), exact_solution(game)
    assert exact.principal_cost == pytest.approx(found.fun, abs=1e-8)
    np.testing.assert_allclose(exact.curves["mean_control_0"], found.x[:4], atol=1e-4)
    values = outcome(found.x)[1]
    np.testing.assert_allclose(exact.curves["mean_value"], game.kappa + values[:-1] - values[0], atol=1e-4)


def test_contract_gain_matches_the_equations():
    game, shift = Contract(k=1.5, beta1=0.2, T=1, dt=0.25), np.array([0.3, -0.1, 0.2, 0.5])
    effort = contract.response(game).mean_control

    def cost(played):
        # The contract pays the effort's marginal cost for each unit of drift.
        _, values, _ = simulate(game, np.zeros((4, 0)), lambda n, x, _: torch.full_like(x, played[n]))
        return values[0] - game.k * effort @ played * game.dt

    assert contract.gain_from_shift(game, shift) == pytest.approx(cost(effort + shift) - cost(effort))


def test_epidemic_matches_brute_force_on_the_equations():
    game = Epidemic(
        T=8,
        dt=2,
        beta=0.45,
        c_lambda=3,
        infection_cost=4,
        p0=[0.7, 0.2, 0.1],
        lambda_aim=[1.2, 0.9],
        kappa=0.3,
    ).double()
    x = torch.eye(3, dtype=torch.float64)

    def cost(flat):
        plan, shares, total = torch.tensor(flat, requires_grad=True), game.p0, -game.kappa
        for alpha, *lam in plan.reshape(4, 3):
            arguments = (None, x, alpha.expand(3, 1), StateShares(x, None, shares[:, None]), torch.stack(lam))
            running = game.running_cost(*arguments) + game.principal_running_cost(*arguments)
            total = total + shares @ running * game.dt
            rates = game.rates(*arguments)
            flow = shares[0] * rates["S", "I"][0] * (x[1] - x[0]) + shares[1] * rates["I", "R"] * (
                x[2] - x[1]
            )
            shares = shares + flow * game.dt
        return total.item(), torch.autograd.grad(total, plan)[0].numpy()

    found = minimize(cost, np.full(12, 0.5), jac=True, bounds=[(0, 1)] * 12, tol=1e-14)
    exact = exact_solution(game)
    assert exact.principal_cost == pytest.approx(found.fun, abs=1e-8)
    np.testing.assert_allclose(columns(exact, "policy"), found.x.reshape(4, 3)[:, 1:], atol=1e-5)
    assert exact.curves["mean_value"][0] == pytest.approx(game.kappa)
