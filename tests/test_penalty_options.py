"""The curvature term and the Gauss–Newton optimiser of `solver=penalty`."""

import io

import numpy as np
import pytest
import torch
from core_helpers import learned_policy, prepared, rms, shake, trained
from pytorch_lightning import Callback
from scipy.optimize import minimize

import stackelberg_mfg as smfg
from stackelberg_mfg.api import fit
from stackelberg_mfg.engine.noise import Noise, Size
from stackelberg_mfg.exact import exact_solution
from stackelberg_mfg.models import Contract, EmissionsTax, Epidemic, SystemicRisk
from stackelberg_mfg.notices import input_notices
from stackelberg_mfg.numerics.gauss_newton import Box, QuadraticModel
from stackelberg_mfg.runs.config.keys import job_for
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solvers.schedules import next_nu
from stackelberg_mfg.studies.penalized_optimum import outcome, penalized_optimum

IMPROVED = {"solver": "penalty", "penalty_curvature": True, "penalty_optimizer": "gauss_newton"}
SMALL = IMPROVED | {"penalty": "ramp", "width": 3, "knots": 5, "N": 256, "steps": 24}


def fresh_rollout(game, size=Size(4096)):  # noqa: B008
    with torch.no_grad():
        return game.engine().rollout(game.solver.strategy, game.engine().draw(size, 1))


@pytest.mark.parametrize("curvature", [False, True])
def test_the_curvature_term_removes_the_floor_that_the_closed_form_gives(curvature):
    game, nothing = SystemicRisk(dt=0.25, gamma=0), np.zeros(8)
    floor = float(outcome(game, nothing + 0.5, nothing, nothing).floor)
    settings = SMALL | {"penalty_curvature": curvature, "knots": 8, "N": 512, "steps": 12}
    residual = float(fresh_rollout(trained(game, 0.5, **settings)).penalty())
    assert residual < floor / 1000 if curvature else residual == pytest.approx(floor, rel=0.15)


@pytest.mark.slow
def test_adam_learns_the_curvature_term_too():
    game, nothing = SystemicRisk(dt=0.5, gamma=0), np.zeros(4)
    floor = float(outcome(game, nothing + 0.5, nothing, nothing).floor)
    game = trained(game, 0.5, solver="penalty", penalty_curvature=True, N=128, steps=150, learning_rate=0.03)
    assert float(fresh_rollout(game).penalty()) < floor / 10


def test_the_products_of_shocks_have_mean_zero():
    game = SystemicRisk(dt=0.5, a=[1, 2], sigma=[[1, 0], [0.8, 0.5]], rho=0.6)
    engine = prepared(game, **SMALL).engine()
    noise = engine.draw(Size(4, 20000), 0, balanced=False)
    products = engine.volatility.centred_products(noise.own, noise.common).flatten(0, 2)
    assert products.shape[1] == 10
    assert (products.mean(0).abs() < 0.02 * products.std(0)).all()


class Alone(smfg.Game):
    """No agent feels the others, so the Jacobian leaves out nothing of theirs."""

    state_dim = control_dim = policy_dim = 2

    def drift(self, t, x, alpha, mu, lam):
        return alpha - x.sin() + lam

    def running_cost(self, t, x, alpha, mu, lam):
        return (alpha**2 / 2 + lam * alpha * x).sum(-1)

    def minimiser(self, t, x, p, mu, lam):
        return -p - lam * x

    def terminal_cost(self, x, mu, lam):
        return ((x - lam) ** 2).sum(-1)

    def principal_terminal_cost(self, x, mu, lam):
        return (x**2 + lam**2).sum(-1)

    def utility(self, xi):
        return xi + xi.sin() / 2


@pytest.mark.parametrize("settings", [{}, {"network": "lstm", "policy": "t_x"}])
def test_the_jacobian_against_finite_differences_along_fixed_paths(settings):
    game = Alone(T=1, dt=1 / 8, payment=True, x0_std=0.5, sigma=[[1, 0], [0.5, 0.7]])
    game = shake(prepared(game, **SMALL | settings, precision=64))
    engine, strategy = game.engine(), game.solver.strategy
    strategy.binds_initial_value = False
    noise = engine.draw(Size(6), 0)
    rollout = engine.rollout(strategy, noise)
    jacobians = rollout.linearise().jacobians
    assert jacobians.keys() == {"response", "policy", "initial_value", "payment", "curvature"}

    def residuals_on_the_same_paths():
        shocks = noise.own.clone()
        for date in range(len(shocks)):
            states = engine.rollout(strategy, Noise(noise.initial, shocks, None)).states
            shocks[date] += (rollout.states - states)[date + 1]
        moved = engine.rollout(strategy, Noise(noise.initial, shocks, None))
        # The Jacobian holds ΔW² as it was, which differs by O(dt).
        products = rollout.ensemble.shock_products - moved.ensemble.shock_products
        return moved.residuals() + (moved.paths.curvatures * products).sum((0, -1)).flatten()

    generator = torch.Generator().manual_seed(0)
    for name, jacobian in jacobians.items():
        weights = list(getattr(strategy, name).parameters())
        start = torch.nn.utils.parameters_to_vector(weights).detach()
        direction, ends = torch.randn(start.shape, generator=generator, dtype=start.dtype), []
        with torch.no_grad():
            for length in (1e-6, -1e-6, 0):
                torch.nn.utils.vector_to_parameters(start + length * direction, weights)
                ends.append(residuals_on_the_same_paths())
        torch.testing.assert_close(jacobian @ direction, (ends[0] - ends[1]) / 2e-6, rtol=1e-5, atol=1e-6)


def test_the_bounded_step_against_a_general_optimiser():
    rng = np.random.default_rng(0)
    factor, gradient, start = rng.normal(size=(9, 6)), 5 * rng.normal(size=6), rng.uniform(0, 0.2, 6)
    hessian, bounds = factor.T @ factor, [(-np.inf, np.inf)] * 3 + [(0, 0.2), (0, np.inf), (0, 0.2)]
    found = minimize(
        lambda x: (x - start) @ (gradient + hessian @ (x - start) / 2), start, bounds=bounds, tol=1e-14
    )
    model = QuadraticModel(torch.tensor(hessian), Box(*torch.tensor(bounds[3:], dtype=torch.float64).T))
    step = model.best_step(torch.tensor(gradient), torch.tensor(start))
    assert np.isin(found.x[3:], [0, 0.2]).any()
    np.testing.assert_allclose(start + step.numpy(), found.x, atol=1e-5)


@pytest.mark.slow
def test_without_the_curvature_term_it_finds_the_penalized_optimum_and_not_the_true_one():
    game = SystemicRisk(dt=0.25, gamma=1)
    penalized, _ = penalized_optimum(game, 10, with_floor=True)
    found = learned_policy(trained(game, **SMALL | {"penalty_curvature": False, "knots": 8, "N": 1024}))[:, 0]
    assert rms(found, penalized) < 0.02 < 0.1 < rms(found, exact_solution(game).curves["policy_0"])


def error_of(game, **settings):
    exact, curves = exact_solution(game).curves, fresh_rollout(trained(game, **settings)).curves(game.dt)
    if game.policy_dim:
        names = [name for name in exact if name.startswith("policy")]
        return rms([curves[name] for name in names], [exact[name] for name in names])
    return rms(curves["mean_control_0"], exact["mean_control_0"]) / rms(exact["mean_control_0"], 0)


def preset_error(name, *overrides):
    job = job_for([f"experiment=paper_{name}", *overrides])
    return error_of((Contract if "penalty" in name else SystemicRisk)(**job.parameters), **vars(job.settings))


@pytest.mark.parametrize(
    ("name", "target"), [("systemic_risk_gamma10", 0.01), ("mean_control_penalty", 0.02)]
)
def test_a_small_preset_reaches_its_target(name, target):
    assert preset_error(name, "dt=0.25", "N=512", "width=3", "steps=30") < target


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "overrides", "target"),
    [
        ("systemic_risk_gamma10", "gamma=25 a=0.6 c=1.5 x0=0.7", 0.01),
        ("systemic_risk_3d_gamma50", "gamma=30 sigma=0.8", 0.02),
        ("variance_penalty", "gamma=0.3 k=1.5", 0.02),
        ("mean_state_penalty", "beta1=0.4 a=0.2", 0.02),
    ],
)
def test_the_presets_reach_their_targets_on_other_parameters(name, overrides, target):
    assert preset_error(name, "dt=0.1", "seed=5", *overrides.split()) < target


def test_a_bound_on_the_policy_is_reached_and_never_passed():
    policy = learned_policy(trained(SystemicRisk(dt=0.25, gamma=0, lambda_aim=1.4), **SMALL | {"knots": 8}))
    assert policy.min() > 0.999 and policy.max() <= 1


@pytest.mark.parametrize(
    ("game", "settings"),
    [
        (SystemicRisk(dt=0.5, rho=0.4), {"populations": 4, "policy": "t_mu"}),
        (Contract(dt=0.5, beta1=0.25), {"network": "lstm", "penalty_function": "quadratic_linear"}),
        (EmissionsTax(dt=0.5), {"policy": "constant", "penalty": "adaptive", "nu_every": 2}),
    ],
)
def test_training_lowers_the_loss_and_continues_bit_for_bit(game, settings):
    settings, states = SMALL | {"N": 64, "steps": 8} | settings, []

    class Keep(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            torch.save(module.solver.state_dict(), file := io.BytesIO())
            states.append(file.getvalue())

    fit(whole := prepared(game, **settings), [Keep()])
    resumed = prepared(game, **settings)
    resumed.solver.load_state_dict(torch.load(io.BytesIO(states[2]), weights_only=True))
    fit(resumed)
    history = whole.solver.history
    assert history[-1]["loss"] < history[0]["loss"] - 1
    assert resumed.solver.history == history
    assert all(map(torch.equal, resumed.solver.parameters(), whole.solver.parameters()))


@pytest.mark.parametrize(
    ("nu", "expected"),
    [(1000, [10, 10 * 100 ** (1 / 27), 10 * 100 ** (8 / 27), 1000, 1000, 1000]), (3, [3] * 6)],
)
def test_the_ramp_ends_at_nu(nu, expected):
    settings = Settings(penalty="ramp", nu=nu, steps=6)
    assert [next_nu(settings, [{}] * step) for step in range(6)] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("game", "settings", "cause"),
    [
        (Epidemic(dt=3.0), {"penalty_curvature": True}, "finite game.*penalty_curvature=false"),
        (Epidemic(dt=3.0), {"penalty_optimizer": "gauss_newton"}, "finite game.*penalty_optimizer=adam"),
        (SystemicRisk(dt=0.5), IMPROVED | {"network": "per_step"}, "network=per_step"),
        (
            SystemicRisk(dt=0.5),
            IMPROVED | {"width": 1000, "N": 4},
            "GB of memory for .* weights. Lower width",
        ),
        (SystemicRisk(dt=0.5), {"penalty_optimizer": "gauss-newton"}, "gauss_newton"),
        (SystemicRisk(dt=0.5), {"penalty_curvature": "maybe"}, "penalty_curvature"),
    ],
)
def test_what_cannot_work_is_refused_by_name(game, settings, cause):
    with pytest.raises(smfg.InputError, match=cause):
        trained(game, **{"solver": "penalty"} | settings)


@pytest.mark.parametrize(
    ("settings", "idle"),
    [
        (SMALL | {"learning_rate": 0.1, "nu_max": 5}, {"learning_rate", "nu_max"}),
        ({"solver": "penalty", "knots": 5, "penalty_curvature": True}, {"knots"}),
        (IMPROVED | {"solver": "lagrangian"}, {"penalty_curvature", "penalty_optimizer"}),
    ],
)
def test_a_setting_without_effect_draws_a_notice(settings, idle):
    notices = input_notices(prepared(SystemicRisk(dt=0.5), **settings))
    assert {notice.partition("=")[0] for notice in notices} == idle


class OwnNames(SystemicRisk):
    penalty_curvature: float = 2.0


def test_a_games_own_parameter_wins_on_the_command_line(tmp_path):
    (file := tmp_path / "own.yaml").write_text(f"_target_: {__name__}.OwnNames")
    target = f"model={file}"
    assert job_for([target]).parameters["penalty_curvature"] == 2
    job = job_for([target, "penalty_curvature=0.5", "solver=penalty"])
    assert job.parameters["penalty_curvature"] == 0.5 and not job.settings.penalty_curvature
