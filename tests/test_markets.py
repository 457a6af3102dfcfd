"""Prices that clear markets, and stocks that all share."""

import numpy as np
import pytest
import torch
from market_games import Certificates, Permits, Retrofit, mean_paths, optimum

import stackelberg_mfg as smfg
from stackelberg_mfg.numerics.clearing import Demand, clearing_price


def assert_is_the_optimum(solution, game, error, money=1.0, tons=1.0, quota=1.0):
    lam, cost, gain, price, stock = optimum(game)
    curves = solution.curves
    assert solution.status == "converged"
    assert solution.principal_cost == pytest.approx(cost, abs=error * gain)
    assert curves["policy_0"] / quota == pytest.approx(lam, abs=error)
    for good, column in enumerate(price.T):
        assert curves[f"price_{good}"] / money == pytest.approx(column, abs=error)
    assert np.append(curves["stock_0"], solution.final_stock) / tons == pytest.approx(stock, abs=error)


def test_a_grid_finds_the_equilibrium_and_keeps_it(tmp_path):
    solution = smfg.solve_equilibrium(Permits(), optimum(Permits())[0], solver="bellman")
    assert_is_the_optimum(solution, Permits(), 1e-5)
    paths = solution.simulate(8)
    assert paths.price[:, 0] == pytest.approx(solution.curves["price_0"])
    assert paths.stock[-1] == pytest.approx(solution.final_stock)

    solution.save(tmp_path)
    assert "price_0,stock_0" in (tmp_path / "curves.csv").read_text()
    loaded = smfg.Solution.load(tmp_path, Permits)
    assert loaded.curves["price_0"] == pytest.approx(solution.curves["price_0"], abs=1e-5)


def test_particles_find_the_optimum():
    game = Permits()
    solution = smfg.solve(game, N=256)
    assert solution.settings.solver == "lagrangian"
    assert_is_the_optimum(solution, game, 0.02)
    paths = solution.simulate(50)
    supply = paths.policy.mean(1) + game.elasticity / 2 * paths.price
    assert paths.controls.mean(1) == pytest.approx(supply, abs=1e-5)
    inflow = (paths.states[:-1] + paths.controls / 2).mean(1)
    assert np.diff(paths.stock, axis=0) / game.dt == pytest.approx(inflow - paths.stock[:-1] / 2, abs=1e-5)


@pytest.mark.parametrize("start", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize(
    "excess",
    [lambda s, a: (a - s).clamp(-1, 1) - 0.5, lambda s, a: ((a - 0.5) / s).log()],
    ids=["saturating", "logarithmic"],
)
def test_a_distant_price_is_found_with_its_gradient(excess, start):
    level = torch.tensor([[40.5]], dtype=torch.float64, requires_grad=True)

    def demand(price):
        trial = price.clone().requires_grad_()
        value = excess(trial, level)
        (slope,) = torch.autograd.grad(value.sum(), trial, retain_graph=True)
        return Demand(price, value, slope[..., None], torch.full_like(price, 1e-9))

    one = torch.ones(1, dtype=torch.float64)
    price = clearing_price(demand, start * one[None], -one, one)
    assert price.item() == pytest.approx(40)
    assert torch.autograd.grad(price.sum(), level)[0].item() == pytest.approx(1)


def variant(base=Permits, **members):
    return type("Variant", (base,), members)()


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"excess_demand": None}, "declares a market by the method excess_demand"),
        ({"stock_drift": None}, r"initial_stock\(self\) and stock_drift"),
        ({"initial_stock": 0.5}, "needs the method initial_stock"),
        ({"initial_stock": lambda self: "full"}, "must return a finite number"),
        ({"initial_stock": lambda self: [1, 2, 3], "stock_drift": lambda self, t, mu, lam: mu.mean,
          "running_cost": lambda self, t, x, alpha, mu, lam: alpha**2 / 2 + mu.price * alpha},
         "stock_drift must return shape|one number an agent"),
        ({"terminal_cost": lambda self, x, mu, lam: mu.price * x}, "terminal costs.* cannot read them"),
        ({"excess_demand": lambda self, t, x, alpha, mu, lam: x - 1}, "does not respond to the price"),
        ({"excess_demand": lambda self, t, x, alpha, mu, lam: alpha - 2, "control_bounds": (-1, 1)},
         "no price clears"),
        ({"minimiser": lambda self, t, x, p, mu, lam: -p}, "does not minimise"),
        ({"stock_drift": lambda self, t, mu, lam: (mu.stock > 1) * mu.mean}, "its gradient does not show"),
    ],
)  # fmt: skip
def test_a_faulty_game_is_refused_before_training(members, message):
    with pytest.raises(smfg.InputError, match=message):
        smfg.prepare(variant(**members))


def test_prices_that_count_only_in_relation_are_refused():
    def excess_demand(self, t, x, alpha, mu, lam):
        return alpha - alpha.flip(-1)

    with pytest.raises(smfg.InputError, match="does not determine every price"):
        smfg.prepare(variant(x0=[1.0, 2.0], excess_demand=excess_demand))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["lagrangian", "bellman"])
def test_a_market_that_cannot_clear_later_on_fails_the_certificate(solver):
    game = variant(
        dt=0.5, control_bounds=(-1, 1), excess_demand=lambda self, t, x, alpha, mu, lam: alpha - 3 * t
    )
    solution = smfg.solve_equilibrium(game, 0.0, solver=solver, N=64)
    assert solution.status == "not_converged"
    assert solution.certificate.failures[0].startswith("A market has not cleared")


@pytest.mark.slow
def test_three_goods_in_three_dimensions():
    game = Permits(x0=[1.0, 2.0, 0.0])
    assert_is_the_optimum(smfg.solve(game), game, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "unit", "error"), [("lagrangian", 1e6, 0.02), ("bellman", 1e-6, 1e-3)])
def test_units_do_not_matter(solver, unit, error):
    units = {"money": unit, "tons": 1 / unit, "quota": unit}
    solution = smfg.solve(Permits(lots=1 / unit, **units), solver=solver, N=256)
    assert_is_the_optimum(solution, Permits(), error, **units)


@pytest.mark.slow
def test_under_common_noise_the_control_reads_the_stock():
    game = Permits(rho=0.7, elasticity=4.0, tons=1e4)
    solution = smfg.solve_equilibrium(game, 0.0)
    assert solution.status == "converged"
    _, price, stock, _ = mean_paths(game, np.zeros(4))
    assert solution.curves["price_0"] == pytest.approx(price[:, 0], abs=0.01)

    # On the last date, given the others' states. A random stock has the variance of their earlier means.
    others = solution.curves["mean_state_0"][3] + np.linspace(-0.4, 0.4, 33)
    for level in stock[3] + np.array([-0.05, 0.05]):
        expected = mean_paths(game, np.zeros(1), others.mean(), level)[0].item()
        found = solution.control(0.75, others, others, stock=level * game.tons).mean()
        assert found == pytest.approx(expected, abs=0.004)


@pytest.mark.slow
def test_traders_at_their_limits_under_a_kinked_fine():
    game = Certificates(limit=0.05)
    tables = smfg.solve_equilibrium(game, 3.0, solver="bellman")
    particles = smfg.solve_equilibrium(game, 3.0, solver="lagrangian")
    assert tables.status == "converged"
    assert tables.curves["mean_control_1"] == pytest.approx(0, abs=1e-5)
    assert particles.curves["price_0"] == pytest.approx(tables.curves["price_0"], rel=0.03)


@pytest.mark.slow
def test_a_finite_game_by_both_solvers():
    tables, networks = (smfg.solve(Retrofit(), solver=solver) for solver in ("bellman", "lagrangian"))
    assert tables.status == networks.status == "converged"
    for name in ("policy_0", "price_0", "stock_0"):
        assert networks.curves[name] == pytest.approx(tables.curves[name], abs=0.01)
    curves = tables.curves
    hired = curves["mean_state_0"] * tables.control(curves["t"], "dirty")[:, 0]
    assert hired == pytest.approx(curves["policy_0"] + curves["price_0"] / 4, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "rho"), [("lagrangian", 0.3), ("bellman", 0.0)])
def test_several_prices_that_clear_are_noticed(solver, rho):
    def excess_demand(self, t, x, alpha, mu, lam):
        return alpha + 4 * mu.price.tanh()

    game = variant(excess_demand=excess_demand, rho=rho, dt=0.5)
    notices = " ".join(smfg.solve_equilibrium(game, 0.0, solver=solver).notices)
    assert "More than one price" in notices or "several equilibria" in notices
