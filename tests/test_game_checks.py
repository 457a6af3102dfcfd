"""Mistakes in a user's game are named before training, and sound games are let through."""

import numpy as np
import pytest
import torch
from core_helpers import prepared

import stackelberg_mfg as smfg
from stackelberg_mfg.models import Contract, EmissionsTax, Epidemic, SystemicRisk
from stackelberg_mfg.models.base import BaseGame


def variant(base=EmissionsTax, **changes):
    return type("Mine", (base,), changes)


MISTAKES = {
    "Mine.drift must return shape": {"drift": lambda s, t, x, a, mu, lam: (a - x)[..., 0]},
    "Mine.running_cost failed with RuntimeError": {
        "running_cost": lambda s, t, x, a, mu, lam: a**2 + x[..., 0]
    },
    "Mine.terminal_cost must return one number an agent": {"terminal_cost": lambda s, x, mu, lam: x[:, 0]},
    "Mine.terminal_cost must return a tensor": {"terminal_cost": lambda s, x, mu, lam: 0},
    "Mine.drift mixes different dates": {"drift": lambda s, t, x, a, mu, lam: a - x.mean()},
    "Mine.drift mixes different agents": {"drift": lambda s, t, x, a, mu, lam: a - x.mean(-2, keepdim=True)},
    "torch.where in place of": {"drift": lambda s, t, x, a, mu, lam: a if t < 1 else a - x},
    "Mine.terminal_cost is not finite": {"terminal_cost": lambda s, x, mu, lam: torch.log(x - 5)},
    "Mine.terminal_cost: Only drifts": {"terminal_cost": lambda s, x, mu, lam: mu.control_mean},
    "Mine.minimiser does not minimise": {"minimiser": lambda s, t, x, p, mu, lam: -p / s.sigma},
    "linear in the control": {"running_cost": lambda s, t, x, a, mu, lam: a + x**2},
    "no single minimum": {
        "minimiser": BaseGame.minimiser,
        "running_cost": lambda s, t, x, a, mu, lam: -(a**2),
    },
    r"principal_terminal_cost changes with the state.*mu\.share_below": {
        "principal_terminal_cost": lambda s, x, mu, lam: x**2 + 0.5 * (x < 0.3)
    },
    "principal_terminal_cost changes with the population": {
        "principal_terminal_cost": lambda s, x, mu, lam: mu.expect(lambda y: (y > 2).to(y))
    },
    "principal_running_cost changes with the policy": {
        "principal_running_cost": lambda s, t, x, a, mu, lam: lam.detach() ** 2 + mu.mean
    },
    "must define principal_running_cost": {"principal_running_cost": BaseGame.principal_running_cost},
    "initial_state must return": {"initial_state": lambda s, normal: normal[..., 0]},
    "policy_bounds must have low ≤ high": {"policy_bounds": (1, 0)},
    "control_bounds must be": {"control_bounds": 3},
    "Mine.utility must": {"payment": True, "utility": lambda s, xi: -xi},
    "does not undo utility": {
        "payment": True,
        "utility": lambda s, xi: xi.log(),
        "inverse_utility": lambda s, u: u,
    },
    "Lightning uses that name": {"device": 1.0},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(smfg.InputError, match=message):
        prepared(variant(**MISTAKES[message])())


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, mu: (x - 1).abs(),
        lambda x, mu: torch.relu(0.5 - x),
        lambda x, mu: torch.sigmoid((x - 0.7) / 0.002),
        lambda x, mu: x.log() + x.sqrt(),
        lambda x, mu: torch.exp(3 * x) + torch.sin(20 * x),
        lambda x, mu: 1e4 + mu.variance,
        lambda x, mu: mu.share_below(0.5),
        lambda x, mu: torch.exp(-((x - mu.states.mT) ** 2)).mean(-1),
    ],
)
def test_kinks_steep_steps_and_narrow_domains_are_let_through(cost):
    game = variant(principal_terminal_cost=lambda self, x, mu, lam: cost(x, mu))(x0=2, dt=0.25)
    assert prepared(game, N=16).training_step().isfinite()


def test_built_in_games_pass_for_any_reasonable_parameters():
    random = np.random.default_rng(0)
    for _ in range(8):
        for game in (SystemicRisk, EmissionsTax, Contract, Epidemic):
            defaults = game().parameter_values()
            values = {k: v * 2 ** random.uniform(-1, 1) for k, v in defaults.items() if isinstance(v, float)}
            values["dt"] = values["T"] / random.integers(40, 200)
            assert prepared(game(**values), N=8).solver.step == 0


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"gama": 3}, "Did you mean 'gamma'"),
        ({"gamma": float("nan")}, "gamma must be a finite number"),
        ({"gamma": -1}, "gamma must not be negative"),
        ({"dt": 0.03}, "dt must divide T"),
        ({"sigma": -1}, "sigma must not be negative"),
        ({"a": [1, 2], "c": [1, 2, 3]}, "a has 2, c has 3"),
        ({"rho": 1}, "rho must lie"),
    ],
)
def test_a_bad_parameter_is_named(parameters, message):
    with pytest.raises(smfg.InputError, match=message):
        SystemicRisk(**parameters)


@pytest.mark.parametrize(
    ("game", "settings"),
    [
        (SystemicRisk(), {"N": 10**10}),
        (SystemicRisk(dt=1e-9), {}),
        (SystemicRisk(), {"width": 10**6}),
        (SystemicRisk(a=[1.0] * 20_000), {}),
        (Epidemic(dt=1e-7), {}),
        (variant(terminal_cost=lambda s, x, mu, lam: (x - mu.states.mT).abs().mean(-1))(dt=1), {"N": 10**6}),
    ],
)
def test_a_size_that_cannot_fit_is_refused_with_the_estimate(game, settings):
    with pytest.raises(smfg.InputError, match=r"needs about [\d,.]+ GB"):
        prepared(game, **settings)
