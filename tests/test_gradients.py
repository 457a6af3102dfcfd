"""Gradients in double precision: against finite differences, and against the true bilevel gradient."""

import numpy as np
import pytest
import torch
from core_helpers import prepared, shake

from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.exact import emissions_tax, systemic_risk
from stackelberg_mfg.models import Contract, EmissionsTax, Epidemic, SystemicRisk
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.numerics.fixed_point import InnerFixedPoint


class NumericalTax(EmissionsTax):
    minimiser = BaseGame.minimiser
    control_bounds = (-0.3, None)

    def running_cost(self, t, x, alpha, mu, lam):
        return super().running_cost(t, x, alpha, mu, lam) + torch.cosh(2 * alpha) * (1 + x**2) / 4


class Crowded(EmissionsTax):
    def running_cost(self, t, x, alpha, mu, lam):
        return super().running_cost(t, x, alpha, mu, lam) + 3 * alpha * mu.control_mean

    def minimiser(self, t, x, p, mu, lam):
        return -(p + 3 * mu.control_mean) / self.k


class Averse(Contract):
    def utility(self, xi):
        return xi - torch.nn.functional.softplus(-xi)


CASES = {
    "through the mean": (EmissionsTax(dt=0.25), {"solver": "penalty"}),
    "a threshold": (SystemicRisk(dt=0.25, a=[1.0, 0.5], D=1.0), {"solver": "penalty", "network": "per_step"}),
    "the multiplier": (EmissionsTax(dt=0.25), {}),
    "common noise": (SystemicRisk(dt=0.25, rho=0.4, D=0.5), {"policy": "t_x_mu", "populations": 3}),
    "an explicit payment": (Contract(dt=0.25, gamma=0.5, beta2=0.5, x0_std=0.3), {}),
    "an lstm payment": (Contract(dt=0.25, beta1=0.25), {"solver": "penalty", "network": "lstm"}),
    "a utility with no inverse": (Averse(dt=0.25), {"network": "lstm"}),
    "a numerical minimiser": (NumericalTax(dt=0.25), {"solver": "penalty"}),
    "coupled controls": (Crowded(dt=0.25), {"solver": "penalty"}),
    "a finite game": (Epidemic(dt=2.0), {}),
    "a finite game's multiplier": (Epidemic(dt=2.0, payment=False), {"policy": "t_x"}),
    "a finite game's penalty": (Epidemic(dt=2.0), {"solver": "penalty", "network": "lstm"}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_loss_has_the_gradient_of_finite_differences(case):
    game, settings = CASES[case]
    # Only `penalty` follows the gradient of the penalty; the others just report it.
    nu = 10 if settings.get("solver") == "penalty" else 1e-12
    game = shake(prepared(game, N=24, width=4, precision=64, nu=nu, **settings), 0.05)
    if hasattr(game.solver, "lagrangian"):
        game.solver.lagrangian.multiplier_size.fill_(0.1)
        game.solver.lagrangian.hedged_with.copy_(game.solver.strategy.response.weight.data)
    game.training_step().backward()
    generator, step = torch.Generator().manual_seed(1), 1e-6
    weights = [weight for weight in game.solver.parameters() if weight.grad is not None]
    assert weights
    for weight in weights:
        direction = torch.randn(weight.shape, generator=generator, dtype=torch.float64)
        losses = []
        for move in (step, -2 * step):
            weight.data += move * direction
            losses.append(game.training_step().item())
        weight.data += step * direction
        difference = (losses[0] - losses[1]) / (2 * step)
        assert (weight.grad * direction).sum().item() == pytest.approx(difference, rel=1e-4, abs=1e-7)


@pytest.mark.parametrize(
    ("game", "exact", "tolerance"),
    [
        (EmissionsTax(dt=0.1), emissions_tax, 1e-3),
        (SystemicRisk(dt=0.1, D=0.6, gamma=30), systemic_risk, 0.03),
    ],
)
def test_at_rest_the_policys_gradient_is_the_true_bilevel_gradient(game, exact, tolerance):
    game = prepared(game, precision=64)
    lagrangian, engine, inner = game.solver.lagrangian, game.engine(), InnerFixedPoint()
    policy = np.linspace(0.3, 0.7, 20)
    lagrangian.strategy.policy.weight.data[:, 0, 0] = torch.tensor(policy)
    noise, layout = engine.draw(Size(4096), 0), lagrangian.layout(engine)
    for _ in range(14):
        reading = lagrangian.measure(engine, noise)
        point, _ = inner.advance(
            layout.inner(reading.point), layout.inner(reading.gradient), reading.follower_metric, 0.2
        )
        lagrangian.move_to(torch.cat([layout.leader(reading.point), point]), reading.follower_metric)

    def cost(shift):
        return exact.response(game, policy + shift).principal_cost

    truth = np.array([(cost(1e-5 * e) - cost(-1e-5 * e)) / 2e-5 for e in np.eye(20)])
    assert np.linalg.norm(layout.leader(reading.gradient).numpy() - truth) < tolerance * np.linalg.norm(truth)
