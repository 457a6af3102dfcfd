"""The particle scheme against exact moments, and its order in dt."""

import gc
import weakref

import numpy as np
import pytest
import torch
from core_helpers import affine_strategy, prepared, shake, systemic_equilibrium
from pytorch_lightning import Trainer
from scipy.special import ndtr

import stackelberg_mfg as smfg
from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.models import Contract, SystemicRisk
from stackelberg_mfg.networks import time_basis
from stackelberg_mfg.particles.normals import balanced_normals
from stackelberg_mfg.trainer import quiet_lightning


class Reverting(smfg.Game):
    """With p = 0 the control is zero, and X is a discrete Ornstein–Uhlenbeck process."""

    def drift(self, t, x, alpha, mu, lam):
        return alpha - x

    def running_cost(self, t, x, alpha, mu, lam):
        return (alpha**2).sum(-1) / 2

    def minimiser(self, t, x, p, mu, lam):
        return -p


def uncontrolled(game, size, balanced=False):
    zero = np.zeros((game.time_steps, game.state_dim))
    engine = game.engine()
    return engine.rollout(affine_strategy(game, zero, zero, 0.0), engine.draw(size, 0, balanced=balanced))


@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize("sigma", [0.7, [0.5, 1.5], [[1.0, 0.0], [0.6, 0.8]]])
def test_moments_for_each_kind_of_volatility(sigma, balanced):
    game = Reverting(sigma=sigma, x0=[1.0, -2.0], x0_std=[0.0, 0.5], T=1, dt=0.1)
    final = uncontrolled(game, Size(40_000), balanced).states[-1, 0].double().numpy()
    matrix = np.array(sigma) if np.ndim(sigma) == 2 else np.eye(2) * sigma
    covariance = 0.81**10 * np.diag([0, 0.25]) + 0.1 * (1 - 0.81**10) / 0.19 * matrix @ matrix.T
    tolerance = 1e-4 if balanced else 0.025
    np.testing.assert_allclose(final.mean(0), 0.9**10 * np.array([1, -2]), atol=tolerance)
    np.testing.assert_allclose(np.cov(final.T, bias=True), covariance, atol=tolerance)


def test_common_noise_moves_each_population_as_a_whole():
    final = uncontrolled(Reverting(rho=0.6, T=1, dt=0.1), Size(64, 512), balanced=True).states[-1, ..., 0]
    total = 0.1 * (1 - 0.81**10) / 0.19
    assert final.mean(1).var(correction=0) == pytest.approx(0.36 * total, rel=1e-3)
    assert final.var(1, correction=0).mean() == pytest.approx(0.64 * total, rel=0.02)


@pytest.mark.parametrize("draw", [torch.special.ndtr, torch.rand_like])
def test_a_users_initial_law_is_used_and_seeded(draw):
    class Uniform(Reverting):
        def initial_state(self, normal):
            return draw(normal)

    one, two = (Uniform().engine().draw(Size(20_000), 3).initial for _ in range(2))
    assert torch.equal(one, two)
    assert (one.mean(), one.var()) == pytest.approx((1 / 2, 1 / 12), abs=0.01)


def test_the_weak_error_is_of_first_order_in_dt():
    steps = [0.2, 0.1, 0.05]
    exact = np.exp(-2) + (1 - np.exp(-2)) / 2
    squares = [
        uncontrolled(Reverting(T=1, dt=dt), Size(512), True).states[-1].square().mean() for dt in steps
    ]
    order = np.polyfit(np.log(steps), np.log(np.abs(np.array(squares) - exact)), 1)[0]
    assert order == pytest.approx(1, abs=0.15)


def test_exact_controls_give_the_exact_moments_cost_and_residual_floor():
    game = SystemicRisk(dt=0.05, x0_std=0.3, D=0.5)
    strategy, exact = systemic_equilibrium(game, 0.5)
    rollout = game.engine().rollout(strategy, game.engine().draw(Size(4096, 4), 0))
    np.testing.assert_allclose(rollout.states.var(2).mean(1), exact.variance, rtol=0.02)
    assert rollout.agent_cost.mean() == pytest.approx(exact.mean_value[0], rel=0.005)
    assert rollout.principal_cost.mean() == pytest.approx(exact.principal_cost, rel=0.02)
    y0 = exact.eta[0, 0] / 2 * (rollout.states[0, ..., 0] - 1) ** 2 + exact.value_offset[0]
    floor = (exact.eta[1:] ** 2).sum() * game.dt**2 / 2
    assert (rollout.costs.residual + y0).square().mean() == pytest.approx(floor, rel=0.1)


def test_the_threshold_share_is_exact_after_one_step_and_has_a_gradient():
    game = SystemicRisk(T=0.25, dt=0.25, x0=[0.2, 0.1], weights=[1.0, 2.0], gamma=1, D=0.0)
    strategy = affine_strategy(game, np.zeros((1, 2)), np.zeros((1, 2)), 0.5).requires_grad_()
    cost = game.engine().rollout(strategy, game.engine().draw(Size(8), 0)).principal_cost[0]
    cost.backward()
    spread = np.sqrt(5 * 0.25)
    assert cost.item() == pytest.approx(ndtr(-0.4 / spread), rel=1e-5)
    density = np.exp(-((0.4 / spread) ** 2) / 2) / np.sqrt(2 * np.pi) / spread
    np.testing.assert_allclose(
        strategy.response.weight.grad[0, 0], density * 0.25 * np.array([1, 2]), rtol=1e-4
    )


def test_particles_and_statistics_describe_the_same_population():
    class ByParticles(Contract):
        def drift(self, t, x, alpha, mu, lam):
            variance = ((mu.states - mu.states.mT) ** 2).mean((-1, -2), keepdim=True) / 2
            spillover = self.beta1 * mu.expect(lambda y: y) + self.beta2 * mu.controls.mean(-2, keepdim=True)
            return alpha + self.a * x + spillover - self.gamma * variance

    losses = [
        shake(
            prepared(game(dt=0.25, beta1=0.2, beta2=0.3, gamma=0.4), solver="lagrangian", N=32, precision=64)
        )
        .training_step()
        .item()
        for game in (Contract, ByParticles)
    ]
    assert losses[0] == pytest.approx(losses[1], rel=1e-9)


def test_balanced_noise_keeps_normal_tails():
    generator = torch.Generator().manual_seed(0)
    paths = balanced_normals((51, 200, 1, 1024), generator)[1:]
    weights = torch.exp(-torch.linspace(5, 0, 50))
    for sample in (paths[7], torch.tensordot(weights / weights.norm(), paths, 1)):
        assert (sample < -2).double().mean() == pytest.approx(ndtr(-2), rel=0.04)


@pytest.mark.parametrize("solver", ["lagrangian", "penalty"])
def test_the_simulation_follows_a_users_own_trainer_into_double_precision(solver):
    game = prepared(SystemicRisk(dt=0.25, a=[0.1, 0.3]), solver=solver, N=16, steps=3)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    with quiet_lightning():
        Trainer(precision="64-true", max_epochs=1, enable_model_summary=False, **quiet).fit(game)
    assert game.solver.step == 3
    assert game.training_step().dtype == torch.float64
    assert game.a.tolist() == [0.1, 0.3]


@pytest.mark.parametrize("game", [SystemicRisk, Contract])
def test_a_rollout_is_freed_without_the_garbage_collector(game):
    solver = smfg.prepare(game(dt=0.5), N=16).solver
    gc.disable()
    try:
        solver.loss().backward()
        paths = weakref.ref(solver._pending[0].paths)
        solver.update()
        assert paths() is None
    finally:
        gc.enable()


def test_splines_sum_to_one_and_hold_cubics():
    basis = time_basis.splines(100, 12)
    cubic = torch.linspace(-1, 2, 100, dtype=torch.float64)[:, None] ** 3
    assert basis.min() >= 0
    np.testing.assert_allclose(basis.sum(1), 1, atol=1e-12)
    np.testing.assert_allclose(basis @ torch.linalg.lstsq(basis, cubic).solution, cubic, atol=1e-9)
