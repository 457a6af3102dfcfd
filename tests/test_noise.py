"""The networks under singular, varying or no noise, and under bounds on the state."""

import numpy as np
import pytest
import torch
from noise_games import Geometric, Merton, Reservoir, Ruin, Trader
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import stackelberg_mfg as smfg
from stackelberg_mfg.api import fit
from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.noise import Size


def variant(base, **members):
    return type("Mine", (base,), members)


def untrained(game, policy=0.0):
    engine = game.to(torch.float64).engine()
    rule = torch.full((game.time_steps + 1, game.policy_dim), policy)
    return engine, engine.new_strategy(Architecture("feedforward", "t", 4, 4), 0, False, rule, False)


def test_without_noise_the_control_is_also_right_off_the_populations_path():
    game = Trader()
    _, policy, rates = game.optimum()
    solution = smfg.solve_equilibrium(game, np.r_[policy, 0][:, None], solver="lagrangian", N=512)
    assert solution.curves["mean_control_0"] == pytest.approx(rates, abs=2e-3)
    for date in (0, 4, 7):
        x = solution.curves["mean_state_0"][date] + 0.5
        best = game.best_rate(date, x, policy, rates)
        assert solution.control(date * game.dt, x).item() == pytest.approx(best, abs=0.02)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e5])
def test_a_component_without_noise_gets_the_distance_to_its_aim_as_a_unit(scale):
    def running_cost(self, t, x, alpha, mu, lam):
        return (alpha / scale) ** 2 / 10 + (x / scale - 1) ** 2

    game = variant(Trader, x0=0.0, closing=0.0, running_cost=running_cost)()
    assert 0.3 < game.engine().unit.item() / scale < 3


@pytest.mark.parametrize("sigma", [[[0.3], [0.6]], [[0.3, 0.1, 0.2], [0.0, 0.4, -0.3]], [[0.0], [0.0]]])
def test_shocks_have_the_covariance_of_any_matrix(sigma):
    shocks = Trader(sigma=sigma).engine().draw(Size(4096), 0).own.flatten(0, 2).numpy()
    assert np.cov(shocks.T) / Trader.dt == pytest.approx(np.array(sigma) @ np.array(sigma).T, abs=5e-3)


def share_at_the_end(base, level, **members):
    """By `share_below` with smoothed landings, and by counting where exact ones end."""

    def principal_terminal_cost(self, x, mu, lam):
        return mu.share_below(level)

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return 0 * x

    costs = {f.__name__: f for f in (principal_running_cost, principal_terminal_cost)}
    engine, strategy = untrained(variant(base, **costs, **members)())
    smoothed = engine.rollout(strategy, engine.draw(Size(8192), 0)).principal_cost.item()
    with torch.no_grad():
        states = engine.rollout(strategy, engine.draw(Size(65536), 1)).states
    return smoothed, (states[-1] < level).double().mean().item()


@pytest.mark.parametrize(
    ("base", "level"), [(Geometric, 0.7), (Reservoir, 0.0), (Reservoir, 1e-9), (Ruin, 1e-9), (Ruin, 0.3)]
)
def test_share_below_agrees_with_a_count(base, level):
    smoothed, counted = share_at_the_end(base, level, dt=0.25)
    assert smoothed == pytest.approx(counted, abs=0.006)


@pytest.mark.parametrize("base", [Reservoir, Ruin])
def test_a_smoothed_landing_has_the_exact_ones_mean_and_its_slope(base):
    """One step, whose drift the policy sets. The cost jumps at the bound if that absorbs."""
    jump = 1.0 * (base is Ruin)

    def cost(self, x, mu, lam):
        return x + jump * (x > 0)

    members = {
        "drift": lambda self, t, x, alpha, mu, lam: lam + 0 * alpha,
        "principal_running_cost": lambda self, t, x, alpha, mu, lam: 0 * x,
    }
    game = variant(base, principal_terminal_cost=cost, **members)(dt=1.0, x0=0.3, x0_std=0.0)
    engine, strategy = untrained(game)
    total = engine.rollout(strategy, engine.draw(Size(16384), 0)).principal_cost.sum()
    strategy.rule.requires_grad_()
    engine.rollout(strategy, engine.draw(Size(16384), 0)).principal_cost.sum().backward()
    z = 0.3 / 0.4
    assert total.item() == pytest.approx((0.3 + jump) * norm.cdf(z) + 0.4 * norm.pdf(z), abs=2e-3)
    assert strategy.rule.grad.sum().item() == pytest.approx(norm.cdf(z) + jump * norm.pdf(z) / 0.4, rel=0.02)


def _minimiser(self, t, x, p, mu, lam):
    return -p


def _fine_on_the_bound(self, x, mu, lam):
    return 1.0 * (x <= 0)


def _plain_mean(self, x, mu, lam):
    return mu.states.mean(-2, keepdim=True)


@pytest.mark.parametrize(
    ("game", "settings", "message"),
    [
        (Trader(payment=True), {}, "needs noise wherever effort acts"),
        (Trader(), {"solver": "penalty"}, "no noise"),
        (Geometric(), {"solver": "penalty"}, "`volatility` with solver=penalty"),
        (Ruin(), {"solver": "penalty"}, "`state_bounds` with solver=penalty"),
        (Ruin(payment=True), {"solver": "explicit_payment"}, "`state_bounds` with solver=explicit_payment"),
        (Geometric(by_control=0.3, rho=0.5), {}, "reads the control with common noise"),
        (variant(Geometric, minimiser=_minimiser)(by_control=0.3), {}, "curvature"),
        (
            variant(Reservoir, terminal_cost=_fine_on_the_bound)(),
            {"solver": "lagrangian"},
            "jumps on a bound",
        ),
        (variant(Ruin, principal_terminal_cost=_plain_mean)(), {"solver": "lagrangian"}, "equally likely"),
    ],
)
def test_refusals(game, settings, message):
    with pytest.raises(smfg.InputError, match=message):
        smfg.prepare(game, **settings)


@pytest.mark.slow
def test_a_varying_volatility_gives_riccatis_answer():
    game = Geometric(by_control=0.5)
    best = minimize_scalar(lambda lam: game.exact(lam)[0])
    solution = smfg.solve(game, solver="lagrangian")
    assert solution.status == "converged"
    assert solution.principal_cost == pytest.approx(best.fun, abs=0.005 * (game.exact(0)[0] - best.fun))
    gain, level = game.exact(best.x)[1][4]
    assert solution.control(0.5, [0.7, 1.3])[:, 0] == pytest.approx(
        gain * np.array([0.7, 1.3]) + level, abs=0.02
    )


@pytest.mark.slow
def test_mertons_shares_of_two_correlated_stocks():
    game = Merton(excess=[0.06, 0.04], loadings=[[0.25, 0.0], [0.1, 0.2]])
    prepared = smfg.prepare(game, solver="lagrangian")
    fit(prepared)
    answer = prepared.solver.answer()
    shares = answer.queries.control(4, [0.9, 1.1], None).detach().numpy()
    assert shares == pytest.approx(np.tile(game.best_shares(), (2, 1)), rel=0.03)
    # Γ a fifth too large makes her too careful, which a deviation must find.
    answer.strategy.costate_scale[0, 1:] *= 1.2
    assert answer.exploitability().value > 5e-3 * answer.score.control_benefit


@pytest.mark.slow
def test_absorption_in_three_dimensions_agrees_with_a_grid_in_one():
    sigma = [[0.4, 0.0, 0.0], [0.2, 0.3, 0.0], [-0.1, 0.1, 0.3]]
    wide = variant(Ruin, state_bounds=smfg.Absorbing([0, None, None], None))(sigma=sigma)
    networks, grid = smfg.solve(wide), smfg.solve(Ruin(), solver="bellman")
    assert networks.status == "converged"
    assert any("the standard error leaves out" in notice for notice in networks.notices)
    assert networks.principal_cost == pytest.approx(grid.principal_cost, rel=0.01)
    assert networks.curves["mean_control_0"] == pytest.approx(grid.curves["mean_control_0"], abs=8e-3)
    states = networks.simulate(200).states
    ruined = states[-2, :, 0] == 0
    assert ruined.any()
    assert (states[-1, ruined] == states[-2, ruined]).all()
