"""What makes dynamic programming quick must give what the long way gives."""

import numpy as np
import pytest
import torch

import stackelberg_mfg as smfg
from stackelberg_mfg.bellman.agent.best_response import best_response, valleys
from stackelberg_mfg.bellman.agent.control_problem import table_policy
from stackelberg_mfg.bellman.agent.passes import backward, law_of
from stackelberg_mfg.bellman.choosing import discretise
from stackelberg_mfg.bellman.equilibrium import newton_krylov
from stackelberg_mfg.bellman.equilibrium.krylov import Gmres
from stackelberg_mfg.models import DemandResponse, SystemicRisk, TradeCrowding
from stackelberg_mfg.preparation import in_double_precision


def on_nodes(game, level=0.3):
    game = in_double_precision(game)
    policy = table_policy(torch.full((game.time_steps + 1, 1, game.policy_dim), level).double())
    return discretise(game).problem(policy), policy


@pytest.mark.parametrize("game", [SystemicRisk(dt=0.25), DemandResponse(dt=0.25), TradeCrowding(dt=0.25)])
def test_a_pass_by_matrices_meets_the_recursion_and_its_transpose(game):
    problem, policy = on_nodes(game)
    facing, flow = problem.facing(problem.resting, policy), problem.resting
    noise = torch.rand(flow.controls.shape, generator=torch.Generator().manual_seed(0))
    cost, motion = facing.stage(problem.controls.clamp(flow.controls + 0.3 * noise))
    step = problem.space.transition(motion)
    values = backward(step, cost, facing.terminal())
    mass = law_of(step, flow.probabilities, problem.space.initial)
    assert step.matrices is not None
    torch.testing.assert_close(values[:-1], cost + step.expect(values[1:]))
    paid = (mass[:-1] * cost).sum() + (mass[-1] * facing.terminal()).sum()
    torch.testing.assert_close(paid, (mass[0] * values[0]).sum())


def test_gmres_solves_a_like_equation_with_fewer_products():
    random, products = np.random.default_rng(0), []
    matrix, right = random.normal(size=(80, 80)) / 20, random.normal(size=80)

    def derivative(vector):
        products[-1] += 1
        return matrix @ vector

    solver = Gmres()
    for target in (right, right + 1e-4 * random.normal(size=80)):
        products.append(0)
        found = solver.solve(derivative, 1.5, target, 1e-7)
        np.testing.assert_allclose(found, np.linalg.solve(1.5 * np.eye(80) - matrix, target), atol=1e-6)
    assert products[1] <= products[0] / 2


class Notched(smfg.Game):
    """The best control is 2, but for a notch at 1.1 that is too narrow for a scan to resolve."""

    T, dt, sigma = 0.5, 0.25, 0.5
    depth: float = 0.0

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return (alpha - 2) ** 2 - self.depth * torch.exp(-(((alpha - 1.1) / 0.004) ** 2))

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return lam**2


@pytest.mark.parametrize(("depth", "best"), [(0.0, 2.0), (0.3, 2.0), (0.809, 2.0), (0.9, 1.1)])
def test_a_valley_that_the_scan_steps_over_is_compared_with_the_one_it_finds(depth, best):
    problem, policy = on_nodes(Notched(depth=depth))
    start = torch.full_like(problem.resting.controls, 1.1)
    response = best_response(problem.facing(problem.resting, policy), problem.controls, start)
    found = valleys(response, problem.controls)[0][:, 0, 10:-10]
    np.testing.assert_allclose(found, best, atol=1e-3)
    assert (response.controls.shape[1] == 1) == (depth == 0), "Only a convex cost is spared the polish."


def test_agents_who_read_the_mean_control_need_one_newton_step(monkeypatch):
    problem, policy = on_nodes(TradeCrowding(dt=0.2))
    steps, solve = [], Gmres.solve
    monkeypatch.setattr(Gmres, "solve", lambda *arguments: steps.append(1) or solve(*arguments))
    found = newton_krylov.solve(problem, policy, problem.simulate(problem.resting, policy), 1e-3)
    assert found.residual < 1e-3
    assert len(steps) == 1
