"""Bounds on the control that read the state, the population or the policy."""

import numpy as np
import pytest
import torch

import stackelberg_mfg as smfg


class Seller(smfg.Game):
    """Selling pays so well that everyone sells at the cap, a share of her own stock and of the mean one."""

    T, dt, sigma, x0, x0_std = 1.0, 0.25, 0.1, 2.0, 0.1
    own, crowd, k = 0.5, 0.2, 0.1

    def control_bounds(self, t, x, mu, lam):
        return 0, (self.own - lam) * x + self.crowd * mu.mean

    def drift(self, t, x, alpha, mu, lam):
        return -alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return self.k / 2 * alpha**2 - (5 - 0.1 * mu.control_mean) * alpha

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return mu.control_mean


class OpenBelow(Seller):
    def control_bounds(self, t, x, mu, lam):
        return None, super().control_bounds(t, x, mu, lam)[1]

    def minimiser(self, t, x, p, mu, lam):
        return (5 - 0.1 * mu.control_mean + p) / self.k


@pytest.mark.parametrize(("game", "solver"), [(Seller, "bellman"), (OpenBelow, "lagrangian")])
def test_a_binding_cap_gives_its_closed_form(game, solver):
    solution = smfg.solve_equilibrium(game(), 0.1, solver=solver)
    means = 2 * (1 - 0.6 * 0.25) ** np.arange(4)
    assert solution.status == "converged"
    assert solution.curves["mean_control_0"] == pytest.approx(0.6 * means, rel=1e-3)
    assert solution.principal_cost == pytest.approx(0.6 * means.sum() / 4, rel=1e-3)
    assert solution.control(0.25, [1.6, 1.8])[:, 0] == pytest.approx(
        0.4 * np.array([1.6, 1.8]) + 0.34, rel=1e-3
    )
    paths = solution.simulate(400)
    assert paths.controls[2] == pytest.approx(0.4 * paths.states[2] + 0.2 * means[2], abs=0.005)


class Queue(smfg.FiniteGame):
    """Leaving is as quick as the exit allows, and it narrows with the crowd."""

    states, p0, T, dt, policy_dim = ("in", "out"), (1.0, 0.0), 1.0, 0.1, 0

    def control_bounds(self, t, x, mu, lam):
        return 0, 1.5 - mu.mean[..., :1]

    def rates(self, t, x, alpha, mu, lam):
        return {("in", "out"): alpha[..., 0]}

    def running_cost(self, t, x, alpha, mu, lam):
        return 0.01 * alpha[..., 0] ** 2

    def terminal_cost(self, x, mu, lam):
        return 5 * x[..., 0]


@pytest.mark.parametrize("solver", ["bellman", "lagrangian"])
def test_a_finite_game_keeps_to_its_cap(solver):
    inside = 1.0
    for _ in range(10):
        inside -= 0.1 * inside * (1.5 - inside)
    solution = smfg.solve_equilibrium(Queue(), solver=solver)
    assert solution.final_state[0] == pytest.approx(inside, abs=1e-4)
    assert solution.control(0, "in") == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (lambda s, t, x, mu, lam: x, "must return .low, high."),
        (lambda s, t, x, mu, lam: (x, x - 1), "low ≤ high"),
        (lambda s, t, x, mu, lam: (0, torch.where(x > 2, torch.inf, x)), "infinite in some states"),
        (lambda s, t, x, mu, lam: (0, mu.control_mean), "population's controls"),
        (lambda s, x: (0, x), r"control_bounds\(self, t, x, mu, lam\)"),
    ],
)
def test_faulty_bounds_are_explained(bounds, message):
    with pytest.raises(smfg.InputError, match=message):
        smfg.solve_equilibrium(type("Mine", (Seller,), {"control_bounds": bounds})(), 0.1)
