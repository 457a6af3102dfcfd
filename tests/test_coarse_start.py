"""The first steps of a search, on fewer dates."""

import numpy as np
import pytest
import torch

import stackelberg_mfg as smfg
from stackelberg_mfg.exact import exact_solution
from stackelberg_mfg.models import SystemicRisk
from stackelberg_mfg.solvers.coarse_grid import CoarseGrid


def trained(solver, steps):
    while solver.step < steps and not solver.finished:
        solver.loss().backward()
        solver.update()
    return solver


def new_solver(**settings):
    return smfg.prepare(SystemicRisk(T=1.2, x0=0.8), N=256, **settings).solver


def test_a_given_number_of_steps_is_spent_on_the_games_own_dates():
    assert trained(new_solver(steps=3), 3).coarse_steps == 0


def test_a_run_resumed_on_either_grid_ends_like_an_uninterrupted_one():
    whole = trained(new_solver(), 1000)
    assert 0 < whole.coarse_steps < whole.step
    resumed = new_solver()
    for stop in (4, whole.coarse_steps, whole.coarse_steps + 2, 1000):
        saved = trained(resumed, stop).save()
        resumed = new_solver()
        resumed.restore(*saved)
    assert resumed.history == whole.history
    assert torch.equal(resumed.strategy.policy.weight, whole.strategy.policy.weight)


@pytest.mark.slow
@pytest.mark.parametrize("a", [20.0, 70.0])
def test_a_game_that_fewer_dates_get_wrong_is_solved_as_well_as_without_them(a, monkeypatch):
    """With a = 70, Euler's scheme is unstable on them."""
    game = SystemicRisk(a=a, x0=0.25, T=1.2, dt=0.01)
    exact = exact_solution(game).curves["policy_0"]

    def error_and_coarse_steps():
        solver = trained(smfg.prepare(game, N=256).solver, 1000)
        policy = solver.strategy.policy.table().detach()[:-1, 0, 0].numpy()
        return np.sqrt(np.mean((policy - exact) ** 2)), solver.coarse_steps

    error, coarse_steps = error_and_coarse_steps()
    monkeypatch.setattr(CoarseGrid, "pays", lambda engine, architecture: False)
    plain_error, none = error_and_coarse_steps()
    assert coarse_steps > none == 0
    assert error < min(1.2 * plain_error + 1e-4, 0.01)
