"""What each solver finds on coarse grids, and how training is seeded, resumed and stopped."""

import io

import numpy as np
import pytest
import torch
from core_helpers import learned_policy, prepared, rms, trained
from pytorch_lightning import Callback

import stackelberg_mfg as smfg
from stackelberg_mfg.api import fit
from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.exact import emissions_tax, exact_solution
from stackelberg_mfg.models import Contract, EmissionsTax, Epidemic, SystemicRisk
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solvers.schedules import next_nu, penalty_function


def policy_error(game):
    return rms(learned_policy(game)[:, 0], exact_solution(game).curves["policy_0"])


def test_the_default_solver_solves_the_tax_game_in_few_steps():
    default = trained(EmissionsTax(dt=0.2), N=256)
    assert policy_error(default) < 0.005
    assert default.solver.step < 100


@pytest.mark.parametrize(
    "settings",
    [{"solver": "nested"}, {"network": "lstm"}, {"network": "per_step"}, {"precision": 64, "nu": 100}],
)
def test_other_routes_reach_the_same_optimum(settings):
    assert policy_error(trained(EmissionsTax(dt=0.2), N=256, **settings)) < 0.01


@pytest.mark.parametrize("network", ["feedforward", "per_step"])
def test_the_penalty_finds_the_aim_when_defaults_cost_nothing(network):
    game = trained(
        SystemicRisk(T=0.5, dt=0.1, gamma=0), solver="penalty", network=network, nu=1, N=128, steps=250
    )
    assert policy_error(game) < 0.02
    assert game.solver.history[-1]["terminal_residual"] < game.solver.history[0]["terminal_residual"] / 4


@pytest.mark.parametrize("settings", [{}, {"solver": "penalty", "steps": 150}])
def test_a_bound_on_the_policy_is_reached_and_never_passed(settings):
    game = SystemicRisk(T=1, dt=0.1, gamma=0, lambda_aim=0.9, epsilon=0.25)
    np.testing.assert_array_equal(learned_policy(trained(game, N=64, **settings)), 0.5)


def test_a_terminal_cost_gets_a_policy_of_its_own_at_the_end():
    class FinalLevy(EmissionsTax):
        def principal_terminal_cost(self, x, mu, lam):
            return (lam - 3) ** 2 / 10

    solution = smfg.Solution.from_game(trained(FinalLevy(dt=0.2), N=256))
    assert solution.policy(2.0) == pytest.approx([3], abs=0.02)
    assert rms(solution.curves["policy_0"], exact_solution(EmissionsTax(dt=0.2)).curves["policy_0"]) < 0.01


@pytest.mark.slow
def test_the_numerical_minimiser_agrees_with_the_formula_within_bounds():
    class Bounded(EmissionsTax):
        control_bounds = (0.1, 0.3)

    class Numerical(Bounded):
        minimiser = BaseGame.minimiser

    formula, numerical = (trained(g(T=1, dt=0.25), N=128) for g in (Bounded, Numerical))
    assert rms(learned_policy(formula), learned_policy(numerical)) < 0.005
    engine = numerical.engine()
    controls = engine.rollout(numerical.solver.strategy, engine.draw(Size(1000), 0)).controls.detach()
    assert (controls.min(), controls.max()) == pytest.approx((0.1, 0.3))


def test_controls_that_depend_on_the_others_controls_reach_their_fixed_point():
    class Crowded(EmissionsTax):
        minimiser = BaseGame.minimiser

        def running_cost(self, t, x, alpha, mu, lam):
            return super().running_cost(t, x, alpha, mu, lam) + 2 * alpha * mu.control_mean

    # The mean control then solves (k + 2)·ᾱ = −p̄: the mean behaves as if k were 3.
    solution = smfg.Solution.from_game(trained(Crowded(T=1, dt=0.25), 0.5, N=64))
    exact = emissions_tax.response(EmissionsTax(T=1, dt=0.25, k=3), 0.5)
    np.testing.assert_allclose(solution.curves["mean_control_0"], exact.mean_control, atol=2e-3)


@pytest.mark.parametrize("solver", ["lagrangian", "penalty"])
def test_one_seed_gives_one_result_and_leaves_torchs_generator_alone(solver):
    before = torch.random.get_rng_state()
    one, again, other = (
        learned_policy(trained(SystemicRisk(dt=0.25), solver=solver, N=64, steps=12, seed=seed))
        for seed in (0, 0, 1)
    )
    assert np.array_equal(one, again)
    assert not np.array_equal(one, other)
    assert torch.equal(before, torch.random.get_rng_state())


@pytest.mark.parametrize(
    ("game", "settings"),
    [
        (SystemicRisk(dt=0.25), {"steps": 60}),
        (Contract(dt=0.25, gamma=0.5), {"steps": 40}),
        (Epidemic(dt=3.0, payment=False), {}),
        (EmissionsTax(dt=0.25), {"solver": "penalty", "penalty": "adaptive", "nu_every": 3, "steps": 20}),
    ],
)
def test_training_continues_bit_for_bit_from_a_saved_state(game, settings):
    states = []

    class Keep(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            torch.save(module.solver.state_dict(), file := io.BytesIO())
            states.append(file.getvalue())

    whole = prepared(game, N=64, **settings)
    fit(whole, [Keep()])
    assert len(states) == settings.get("steps", whole.solver.step)
    for state in states[2 :: len(states) // 4]:
        resumed = prepared(game, N=64, **settings)
        resumed.solver.load_state_dict(torch.load(io.BytesIO(state), weights_only=True))
        fit(resumed)
        assert resumed.solver.history == whole.solver.history
        assert all(map(torch.equal, resumed.solver.parameters(), whole.solver.parameters()))


@pytest.mark.parametrize("solver", ["lagrangian", "penalty"])
def test_divergence_names_the_step_and_the_quantity(solver):
    class Explosive(EmissionsTax):
        def drift(self, t, x, alpha, mu, lam):
            return alpha + 50 * x**3

    with pytest.raises(smfg.DivergenceError, match=r"step 0: the agents' state is not finite.*dt"):
        trained(Explosive(dt=0.2), solver=solver, N=16)


def nus(penalty, residuals):
    settings, history = Settings(penalty=penalty, nu=1, nu_every=2, nu_growth=3, nu_max=20), []
    for residual in residuals:
        history.append({"nu": next_nu(settings, history), "terminal_residual": residual})
    return [row["nu"] for row in history[::2]]


def test_schedules():
    assert nus("constant", [1] * 10) == [1, 1, 1, 1, 1]
    assert nus("geometric", [1] * 10) == [1, 3, 9, 20, 20]
    assert nus("adaptive", [8, 8, 1, 1, 0.9, 0.9, 0.1, 0.1, 0.1, 0.1]) == [1, 1, 1, 3, 3]


def test_the_papers_penalty_is_quadratic_then_linear():
    function = penalty_function(Settings(penalty_function="quadratic_linear", penalty_threshold=2))
    assert function(torch.tensor([-5.0, -1.0, 0.5, 3.0])).tolist() == [10, 1, 0.25, 6]
