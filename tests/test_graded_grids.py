"""Grids for singular or varying volatility and for bounded states, against closed forms and simulation."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal, norm
from table_helpers import slopes_by_adjoint_and_difference

import stackelberg_mfg as smfg
from stackelberg_mfg.bellman.agent.control_problem import table_policy
from stackelberg_mfg.bellman.choosing import discretise
from stackelberg_mfg.bellman.nodes.normal_step import NormalStep
from stackelberg_mfg.bellman.nodes.spline_means import SplineAxis
from stackelberg_mfg.models import DemandResponse, ExhaustibleResource, Savers
from stackelberg_mfg.preparation import in_double_precision

NODES = np.r_[0, 0.02 + 8 * np.sinh(np.arange(19) / 8)]


class Steered(smfg.Game):
    T, dt, sigma = 1.0, 0.25, 0.5

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha.square().sum(-1) / 2


def on_a_grid(game, level=0):
    policy = table_policy(torch.zeros(game.time_steps + 1, 1, game.policy_dim).double())
    with torch.no_grad():
        return discretise(in_double_precision(game)).fit(policy, None, 1e-7, False, level)


@pytest.mark.parametrize("deviation", [1e-4, 0.3, 2.0, 30.0])
def test_a_step_is_exact_for_a_cubic_that_jumps_at_its_bounds(deviation):
    def cubic(y):
        return 1 + y - 0.2 * y**2 + 0.01 * y**3

    values, centres = np.r_[-3, cubic(NODES[1:-1]), 7], np.array([-1.0, 0.1, 5.3, 36.0])
    motion = torch.tensor([[centre, deviation**2] for centre in centres])[None, None]
    found = NormalStep([SplineAxis(NODES, True, True)], motion, True).expect_on(0, values)[0]
    for centre, mean in zip(centres, found, strict=True):
        law = norm(centre, deviation)
        low, high = np.clip(centre + deviation * np.array([-9, 9]), 0, NODES[-1])
        exact = -3 * law.cdf(0) + law.expect(cubic, lb=low, ub=high) + 7 * law.sf(NODES[-1])
        assert mean == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize("point", [[1.3, 2.0], [0.7, 9.0, 2.0, 1.5, -1.1]])
def test_a_step_has_the_derivatives_and_transposes_of_its_own_mean(point):
    axes = [SplineAxis(NODES, True, False), SplineAxis(NODES[1:], False, False)][: len(point) // 2]
    generator, nodes = torch.Generator().manual_seed(0), math.prod(len(axis.terms.T) for axis in axes)
    values = torch.randn(1, 1, nodes, generator=generator).double()
    direction = torch.randn(1, 1, 1, len(point), generator=generator).double()
    down, step, up = (
        NormalStep(axes, torch.tensor(point).double() + h * direction, True) for h in (-1e-5, 0, 1e-5)
    )
    slope = float((step.costate(values) * direction).sum())
    assert slope == pytest.approx(float(up.expect(values) - down.expect(values)) / 2e-5, rel=1e-6)
    bend = (up.costate(values) - down.costate(values)) / 2e-5
    torch.testing.assert_close((step.curvature(values) @ direction[..., None])[..., 0], bend)
    assert float((step.displace(direction) * values).sum()) == pytest.approx(slope)
    law = step.carry_on(0, np.ones((1, 1)))
    assert (law.sum(), law @ values[0, 0].numpy()) == pytest.approx((1, float(step.expect(values))))


@pytest.mark.parametrize("side", [1, -1])
def test_a_clipped_walk_has_the_mean_of_spitzer_and_the_atom_of_sparre_andersen(side):
    class Walk(Steered):
        state_bounds = smfg.Clipped(*[2.0, None][::side])

    solved = on_a_grid(Walk(x0=2.0))
    law = solved.problem.space.law(solved.flow.mass[-1], None)
    mean = 0.25 / math.sqrt(2 * math.pi) * sum(k**-0.5 for k in range(1, 5))
    assert float(law.mean) == pytest.approx(2 + side * mean, abs=1e-5)
    atom = math.comb(8, 4) / 4**4
    assert float(law.expect(lambda x: (x == 2).double())) == pytest.approx(atom, abs=1e-5)
    shares = [float(law.share_below(side * 2 + above, side)) for above in (0, 1e-9)]
    assert shares == pytest.approx([0, atom], abs=1e-5)


def test_one_component_absorbs_a_correlated_pair():
    class Pair(Steered):
        state_bounds = smfg.Absorbing([0, None], None)

        def principal_terminal_cost(self, x, mu, lam):
            return (x[..., 0] == 0) + x[..., 0] * x[..., 1]

    sigma = np.array([[0.6, 0.0], [-0.4, 0.2]])
    solved = on_a_grid(Pair(T=2, dt=1, x0=[0.5, 0.3], sigma=sigma))
    survives = multivariate_normal([-0.5, -0.5], [[0.36, 0.36], [0.36, 0.72]]).cdf([0, 0])
    # The second component is linear in the first, up to a noise of its own.
    z = np.linspace(0, 6, 2001)
    weights = np.r_[0.5, np.ones(2000)] * z[1]
    density = (weights * norm.pdf(z, 0.5, 0.6)) @ norm.pdf(z, z[:, None], 0.6)
    product = (weights * density) @ (z * (0.3 - 0.4 / 0.6 * (z - 0.5)))
    assert solved.cost == pytest.approx(1 - survives + product, abs=1e-3)


@pytest.mark.slow
def test_noise_that_reads_state_and_control_meets_its_riccati_equation():
    class Multiplied(Steered):
        def volatility(self, t, x, alpha, mu, lam):
            return torch.stack([0.5 * x + 0.6 * alpha, (0.2 + 0.3 * t).expand_as(x * alpha)], -1)

        def terminal_cost(self, x, mu, lam):
            return x**2

    square, constant = 1.0, 0.0
    for t in (0.75, 0.5, 0.25, 0):
        constant += square * (0.2 + 0.3 * t) ** 2 / 4
        gain = square * (1 + 0.3) / (0.5 + square * (0.25 + 0.36))
        square = square * (1 + 0.25 / 4) - gain * square * (1 + 0.3) / 4
    solution = smfg.solve_equilibrium(Multiplied(), 0.0)
    assert (solution.status, solution.settings.solver) == ("converged", "bellman")
    assert solution.control(0, [0.5, 1.0])[:, 0] == pytest.approx([-gain / 2, -gain], rel=1e-4)
    assert solution.value(0, 1.0) == pytest.approx(square + constant, rel=1e-4)


@pytest.mark.slow
def test_a_game_without_any_noise_follows_its_best_path():
    class Quartic(Steered):
        def terminal_cost(self, x, mu, lam):
            return x**4 / 4 + mu.mean * x

    # The speed is constant, so the end solves x − 3 + x³ + x = 0.
    solution = smfg.solve_equilibrium(Quartic(sigma=0, x0=3.0), 0.0, solver="bellman")
    assert solution.status == "converged"
    assert solution.final_state == pytest.approx([1.0], abs=1e-4)
    assert solution.simulate(2).states[:, 0, 0] == pytest.approx([3, 2.5, 2, 1.5, 1], abs=1e-4)


def test_a_grid_stays_short_of_a_pole_at_zero():
    class Investor(Steered):
        def drift(self, t, x, alpha, mu, lam):
            return 0.08 * alpha * x

        def volatility(self, t, x, alpha, mu, lam):
            return 0.25 * alpha * x

        def running_cost(self, t, x, alpha, mu, lam):
            return 0 * x

        def terminal_cost(self, x, mu, lam):
            return 1 / x

    z, weights = np.polynomial.hermite_e.hermegauss(9)
    shares = np.linspace(0.5, 0.8, 3001)
    best = shares[(1 / (1 + shares[:, None] * (0.02 + 0.125 * z)) @ weights).argmin()]
    solved = on_a_grid(Investor())
    assert solved.problem.space.x.min() > 0
    assert float(solved.flow.mass[1, 0] @ solved.flow.controls[1, 0]) == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("sigma", [[0.0, 0.5], [[0.3], [0.5]]])
def test_one_noise_for_two_components(sigma):
    class Drifting(Steered):
        control_dim = 1

        def drift(self, t, x, alpha, mu, lam):
            return torch.cat(torch.broadcast_tensors(x[..., 1:], alpha), -1)

        def principal_terminal_cost(self, x, mu, lam):
            return torch.cos(2 * x[..., 0])

    own = sigma[0][0] if np.ndim(sigma) == 2 else 0
    variance = sum((own + 0.5 * 0.25 * later) ** 2 for later in range(4)) / 4
    exact = math.cos(2 * 0.7) * math.exp(-2 * variance)
    assert on_a_grid(Drifting(x0=[0.2, 0.5], sigma=sigma), 1).cost == pytest.approx(exact, abs=2e-4)


class Reserves(ExhaustibleResource):
    """Every equation refuses a state beyond the bound, and the agents' own refuse one on it."""

    def volatility(self, t, x, alpha, mu, lam):
        assert (x > 0).all()
        return 0.2 + 0.2 * x.sqrt() * alpha + 0.3 * lam * mu.mean

    def terminal_cost(self, x, mu, lam):
        assert (x >= 0).all()
        return 0.05 * (x <= 0) - 0.1 * x

    def principal_terminal_cost(self, x, mu, lam):
        return mu.share_below(0.2)


@pytest.mark.parametrize("game", [Reserves(T=1), Savers(T=1), DemandResponse(dt=0.5)])
def test_the_adjoint_gives_the_gradient_of_finite_differences(game):
    slope, difference = slopes_by_adjoint_and_difference(in_double_precision(game), 0.2, anywhere=False)
    assert slope == pytest.approx(difference, rel=1e-3)


@pytest.mark.slow
def test_simulated_agents_agree_with_the_tables_and_are_saved(tmp_path):
    solution = smfg.solve_equilibrium(Reserves(T=1), 0.3, solver="bellman")
    paths = solution.simulate(40_000)
    x, q = paths.states[..., 0], paths.controls[..., 0]
    assert solution.status == "converged"
    assert x.min() == 0
    assert not x[1:][x[:-1] == 0].any()
    assert not q[x[:-1] == 0].any()
    np.testing.assert_allclose(x[:-1].mean(1), solution.curves["mean_state_0"], atol=0.005)
    np.testing.assert_allclose(q.mean(1), solution.curves["mean_control_0"], atol=0.002)
    mean, discount = q.mean(1), np.exp(-0.1 * paths.t)
    cost = 0.2 * discount[:-1] @ (mean**2 - 0.3 * mean) + discount[-1] * (x[-1] < 0.2).mean()
    assert solution.principal_cost == pytest.approx(cost, abs=0.008)
    assert solution.value(0.4, 0.0) == pytest.approx(0.05 * discount[-1])

    solution.save(tmp_path / "run")
    loaded = smfg.Solution.load(tmp_path / "run", trust=True)
    np.testing.assert_array_equal(loaded.control(0.2, [0, 0.01, 1]), solution.control(0.2, [0, 0.01, 1]))


@pytest.mark.parametrize(
    ("bounds", "message"),
    [(smfg.Clipped(None, 0.5), "start beyond"), (smfg.Absorbing(1, None), "start absorbed")],
)
def test_a_population_that_starts_out_of_bounds_is_refused(bounds, message):
    class Outside(Steered):
        state_bounds = bounds

    with pytest.raises(smfg.InputError, match=message):
        smfg.prepare(Outside())


def test_auto_starts_with_a_grid_where_one_holds_the_game_and_no_networks_are_asked_for():
    class Floored(Steered):
        state_bounds = smfg.Clipped(0, None)

        def running_cost(self, t, x, alpha, mu, lam):
            return alpha**2 / 2 + lam * x

        principal_running_cost = running_cost

    class Unweighted(Floored):
        def terminal_cost(self, x, mu, lam):
            return x * mu.states.mean(-2, keepdim=True)

    asked = [(Floored(), {}), (Floored(), {"N": 64}), (Unweighted(), {})]
    solvers = [smfg.prepare(game, **settings).solver.settings.solver for game, settings in asked]
    assert solvers == ["bellman", "lagrangian", "lagrangian"]
