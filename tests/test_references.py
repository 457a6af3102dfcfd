"""The references are only worth comparing with if they are right themselves."""

import ast
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from references import concave_contract, grid_bilevel, nested_epidemic, paid_tax
from scipy.optimize import minimize

from stackelberg_mfg.models import Contract, EmissionsTax, Epidemic

TESTS = Path(__file__).parent
STORED = json.loads((TESTS / "data" / "reference.json").read_text())
GROUNDWATER = yaml.safe_load((TESTS.parent / "examples" / "groundwater.yaml").read_text())


def test_references_import_nothing_from_the_library():
    imported = set()
    for path in (TESTS / "references").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module)
    assert "numpy" in imported
    assert not any(name.startswith("stackelberg_mfg") for name in imported)


def test_grid_reproduces_the_tax_optimum():
    p = EmissionsTax().parameter_values()
    game = grid_bilevel.ChargedGame(
        use=lambda x: x,
        drift=lambda x: -p["delta"] * x,
        holding=lambda x: p["q"] / 2 * x**2,
        damage=lambda t: p["damage"],
        crowding=p["impact"],
        **{name: p[name] for name in ("k", "price", "r", "sigma", "x0", "x0_std", "T", "dt")},
    )
    found, stored = grid_bilevel.solve(game, radius=3.5), STORED["emissions_tax"]
    assert found.principal_cost == pytest.approx(stored["principal_cost"], abs=1e-5)
    np.testing.assert_allclose(found.policy, np.ravel(stored["policy"]), atol=1e-4)
    np.testing.assert_allclose(found.mean_state, stored["mean_state"][:-1], atol=1e-4)


def test_grid_has_converged_on_the_tutorial():
    game = grid_bilevel.groundwater(**GROUNDWATER)
    default, finer = grid_bilevel.solve(game), grid_bilevel.solve(game, density=1.5, radius=6.0)
    assert default.principal_cost == pytest.approx(finer.principal_cost, abs=1e-6)
    np.testing.assert_allclose(default.policy, finer.policy, atol=1e-4)


def test_grid_optimum_survives_a_nested_search():
    game = grid_bilevel.groundwater(**GROUNDWATER | {"dt": 0.25, "x0_std": 0.0})
    grid, found = grid_bilevel.Grid(game, 1.0, 5.0), grid_bilevel.solve(game)

    def cost(policy):
        use = np.zeros(8)
        for _ in range(40):
            use = (use + grid.mean_use(policy - game.price + game.crowding * use)) / 2
        return (game.damage(np.arange(8) * game.dt) * use**2 + game.r * policy**2).sum() * game.dt / 2

    assert cost(found.policy) == pytest.approx(found.principal_cost, abs=1e-7)
    for change in np.random.default_rng(0).normal(size=(2, 8)) * 0.005:
        assert min(cost(found.policy + change), cost(found.policy - change)) > found.principal_cost


def test_concave_contract_tends_to_the_linear_one():
    found = concave_contract.solve(r=1e-7, **Contract(beta1=0.25, kappa=0.3).parameter_values())
    stored = STORED["contract_mean_state"]
    assert found.principal_cost == pytest.approx(stored["principal_cost"] - 0.3, abs=1e-4)
    np.testing.assert_allclose(found.mean_control, stored["mean_control"], atol=1e-4)


def test_concave_contract_has_converged_and_matches_a_simulation():
    p = Contract(beta2=0.5).parameter_values()
    found = concave_contract.solve(r=0.25, **p)
    finer = concave_contract.solve(r=0.25, points=601, radius=40.0, **p)
    assert found.principal_cost == pytest.approx(finer.principal_cost, abs=1e-4)
    np.testing.assert_allclose(found.mean_control, finer.mean_control, atol=1e-4)

    rng, agents, dt = np.random.default_rng(0), 50_000, p["dt"]
    x, promise, efforts = np.ones(agents), np.zeros(agents), []
    for n in range(100):
        alpha, shock = found.effort(n, promise), rng.normal(size=agents) * dt**0.5
        efforts.append(alpha.mean())
        x += (alpha + p["a"] * x + p["beta2"] * alpha.mean()) * dt + shock
        promise += alpha**2 / 2 * dt + alpha * shock
    costs = np.expm1(0.25 * promise) / 0.25 - x
    assert found.principal_cost == pytest.approx(costs.mean(), abs=4 * costs.std() / agents**0.5)
    np.testing.assert_allclose(found.mean_control, efforts, rtol=0.01)


def test_epidemic_equilibrium_and_its_gradient():
    p = SimpleNamespace(**Epidemic(payment=False, dt=1.5, c_lambda=0.5).parameter_values())
    policy, change = np.random.default_rng(0).uniform(0.1, 0.9, (2, 2, 20))
    contact, _, gradient = nested_epidemic.equilibrium(p, policy, policy[0])
    above, below = (nested_epidemic.equilibrium(p, policy + h * change, contact)[1] for h in (1e-6, -1e-6))
    assert gradient @ change.ravel() == pytest.approx((above - below) / 2e-6, rel=1e-6)

    exposure = p.beta * policy[1] * nested_epidemic.one_pass(p, np.vstack([contact, policy]))[2]

    def own_cost(own_contact):
        susceptible, infected, total = 1.0, 0.0, 0.0
        for alpha, advice, rate in zip(own_contact, policy[0], exposure, strict=True):
            total += (susceptible * p.c_lambda / 2 * (advice - alpha) ** 2 + infected * p.c_infected) * p.dt
            cases = susceptible * alpha * rate * p.dt
            susceptible, infected = susceptible - cases, infected * (1 - p.recovery * p.dt) + cases
        return total

    np.testing.assert_allclose(
        minimize(own_cost, policy[0], bounds=[(0, 1)] * 20, tol=1e-13).x, contact, atol=1e-4
    )


def test_epidemic_reaches_one_optimum_from_far_apart_starts():
    p = Epidemic(payment=False).parameter_values()
    from_aim = nested_epidemic.solve(p)
    for start in ([0, 0], [0, 1]):
        np.testing.assert_allclose(nested_epidemic.solve(p, start).policy, from_aim.policy, atol=1e-4)


def test_paid_tax_matches_brute_force():
    values = EmissionsTax(dt=0.5, kappa=0.2, r=0.8, k=0.7).parameter_values() | {
        "closing": 1.5,
        "target": 0.4,
    }
    p, found = SimpleNamespace(**values), paid_tax.solve(values)

    def cost(plan):
        mean, variance, total = p.x0, p.x0_std**2, -p.kappa
        for tax, control, feedback in plan.reshape(4, 3):
            own = p.k / 2 * (control**2 + feedback**2 * variance) + (tax - p.price + p.impact * mean) * mean
            total += (own + (p.q * (mean**2 + variance) + p.damage * mean**2 + p.r * tax**2) / 2) * p.dt
            mean += (control - p.delta * mean) * p.dt
            variance = (1 + (feedback - p.delta) * p.dt) ** 2 * variance + p.sigma**2 * p.dt
        return total + p.closing / 2 * ((mean - p.target) ** 2 + variance)

    best = minimize(cost, np.zeros(12), tol=1e-9)
    assert found.principal_cost == pytest.approx(best.fun, abs=1e-8)
    plan = np.column_stack([found.policy, found.mean_control, found.feedback])
    np.testing.assert_allclose(plan.ravel(), best.x, atol=1e-4)
