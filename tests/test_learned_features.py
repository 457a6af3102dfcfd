"""Hidden layers are learned where the fixed features are not enough, and only there."""

import numpy as np
import pytest
import torch
from core_helpers import learned_policy, prepared, trained
from learning_games import (
    PaidRidge,
    Ridge,
    RotatedQuota,
    Shortfall,
    along,
    missed_share,
    ridge_by_grid,
)
from pytorch_lightning import Callback

import stackelberg_mfg as smfg
from stackelberg_mfg.api import fit
from stackelberg_mfg.models import Contract, EmissionsTax
from stackelberg_mfg.networks import regression
from stackelberg_mfg.networks.learned import LearnedLayers
from stackelberg_mfg.particles import learning
from stackelberg_mfg.particles.cubature import Cubature
from stackelberg_mfg.restoring import start_or_resume
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.storage.run_folder import write_progress
from stackelberg_mfg.storage.targets import target_of


@pytest.fixture
def brief_training(monkeypatch):
    monkeypatch.setattr(learning, "_TRAINING_STEPS", 150)
    monkeypatch.setattr(learning, "_TRAINING_PATHS", 1024)


class StopAfterGrowth(Callback):
    def __init__(self, more):
        self.more = more

    def on_train_batch_end(self, trainer, game, *_):
        self.more -= game.solver.strategy.response.learned is not None
        trainer.should_stop = self.more < 0


@pytest.mark.parametrize(
    ("game", "solver"),
    [(EmissionsTax(dt=0.25), "lagrangian"), (Contract(dt=0.1, gamma=0.5), "explicit_payment")],
)
def test_a_linear_quadratic_game_trains_no_hidden_layer(game, solver, monkeypatch):
    monkeypatch.setattr(regression, "train", lambda *_: pytest.fail("Hidden layers were trained."))
    assert trained(game, solver=solver, N=256).solver.reviews.asked_at_end


def test_features_are_tested_early_where_agents_are_few_for_them(brief_training):
    game = prepared(Ridge(dt=0.25), 0.0, solver="lagrangian", N=128)
    fit(game, [StopAfterGrowth(0)])
    assert game.solver.strategy.response.learned is not None
    assert game.solver.step <= 8


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["lagrangian", "nested"])
def test_the_policy_of_a_kinked_game_is_found(solver, brief_training):
    found = trained(Shortfall(dt=0.25), solver=solver, N=512, tolerance=0.02)
    best = trained(Shortfall(dt=0.25), solver="bellman").solver.answer().score.curves["policy_0"]
    assert found.solver.strategy.response.learned is not None and not found.solver.cut_short
    np.testing.assert_allclose(learned_policy(found)[:, 0], best, atol=0.02)


@pytest.mark.parametrize("network", ["feedforward", pytest.param("lstm", marks=pytest.mark.slow)])
def test_a_run_that_has_grown_resumes_bit_for_bit_and_opens_without_scratch(
    network, tmp_path, brief_training
):
    game, settings = Shortfall(dt=0.25), Settings(solver="lagrangian", network=network, N=128, steps=70)

    def resume():
        return start_or_resume(tmp_path, target_of(Shortfall), game.parameter_values(), settings)

    fit(first := resume(), [StopAfterGrowth(3)])
    assert not first.solver.finished
    write_progress(tmp_path, first)
    stopped = {name: weight.clone() for name, weight in first.solver.weights().items()}
    fit(first)
    fit(second := resume())
    assert second.solver.history == first.solver.history
    torch.testing.assert_close(second.solver.weights(), first.solver.weights(), rtol=0, atol=0)

    content = torch.load(tmp_path / "last.ckpt", weights_only=True)
    del content["scratch"]
    torch.save(content, tmp_path / "last.ckpt")
    torch.testing.assert_close((bare := resume()).solver.weights(), stopped, rtol=0, atol=0)
    fit(bare, [StopAfterGrowth(2)])
    assert np.isfinite(bare.solver.history[-1]["loss"])


def test_a_trainers_own_state_holds_the_grown_layers(brief_training):
    settings = {"solver": "lagrangian", "N": 128}
    fit(grown := prepared(Shortfall(dt=0.25), **settings), [StopAfterGrowth(1)])
    (twin := prepared(Shortfall(dt=0.25), **settings)).load_state_dict(grown.state_dict())
    assert twin.training_step() == grown.training_step()


def test_recurrent_weights_learn_what_only_the_path_tells():
    paths = torch.randn(8, 1, 1024, generator=torch.Generator().manual_seed(0))
    targets = paths.square().cumsum(0).sqrt()
    errors = {}
    for recurrent in (False, True):
        layers = LearnedLayers(1, 1, 8, recurrent)
        regression.train(layers, regression.Examples(paths, paths, targets), 200, 0, 1)
        # Date by date, as a simulation calls them.
        encode = layers.begin()
        output = torch.cat([encode(date, x[None])[1] for date, x in enumerate(paths)])
        errors[recurrent] = float((output - targets).var(-1).mean())
    assert errors[True] < errors[False] / 10


def test_layers_put_no_weight_across_the_direction_in_which_the_value_bends():
    x, w = torch.randn(4, 30, 1024, generator=torch.Generator().manual_seed(0)), along(torch.eye(30))
    layers = LearnedLayers(30, 30, 4, recurrent=False)
    regression.train(layers, regression.Examples(x, x, w * torch.sin(2 * w.T @ x)), 60, 0, 30)
    slopes = layers.first[:, 3:33] / layers.spread.T
    assert (slopes - slopes @ w @ w.T).norm() < 0.01 * slopes.norm()


@pytest.mark.parametrize("m", [1, 2, 5])
def test_the_cubature_has_the_moments_of_a_shock(m):
    generator = torch.Generator().manual_seed(0)
    sigma = torch.eye(m) + 0.3 * torch.randn(m, m, generator=generator)
    volatility = Ridge(x0=[0.0] * m, sigma=sigma.tolist(), dt=1.0).engine().volatility
    cubature, w = Cubature(volatility, torch.eye(m)[:, :2]), torch.linspace(1, -0.5, m)
    nodes = cubature.nodes(torch.randn(100_000, m, generator=generator) @ sigma.T)
    standard = nodes @ w / (sigma.T @ w).norm()
    moments = [float((cubature.weights @ standard**power).mean()) for power in range(6)]
    assert moments == pytest.approx([1, 0, 1, 0, 3, 0], rel=0.03, abs=1e-4)


@pytest.mark.slow
def test_a_direction_is_found_among_ten():
    solution, (cost, nodes, controls) = smfg.solve_equilibrium(Ridge(), 0.0), ridge_by_grid(0.05)
    assert solution.status == "converged", solution.certificate.failures
    assert solution.principal_cost == pytest.approx(cost, abs=0.002)
    paths, w = solution.simulate(500), along(torch.eye(10)).numpy()
    exact = [np.interp(x @ w, nodes, best) * w.T for x, best in zip(paths.states, controls, strict=False)]
    assert np.linalg.norm(paths.controls - exact) < 0.04 * np.linalg.norm(exact)


@pytest.mark.slow
def test_a_kinked_game_in_ten_dimensions_has_the_policy_of_its_twin_in_one():
    solution = smfg.solve(RotatedQuota())
    assert solution.status == "converged", solution.certificate.failures
    assert missed_share(RotatedQuota(x0=0.0), solution.curves["policy_0"]) < 0.01


@pytest.mark.slow
def test_an_explicit_payment_learns_its_features():
    solution = smfg.solve(PaidRidge(x0=[0.0] * 3, dt=0.1))
    assert solution.status == "converged", solution.certificate.failures
    assert solution.principal_cost == pytest.approx(ridge_by_grid(0.1)[0], abs=0.004)
