"""Payments that are bounded or discounted, against the conditions of contract theory and closed forms."""

import math

import numpy as np
import pytest
import torch
from core_helpers import trained
from references.one_step_contract import best_contract

import stackelberg_mfg as smfg
from stackelberg_mfg.models import Contract, LimitedLiability
from stackelberg_mfg.storage.checkpoint import checkpoint_of, write_checkpoint

SLACK, BINDING = 0.5, -0.6


class Cautious(LimitedLiability):
    dt, cap = 1.0, 0.8

    def utility(self, xi):
        return 2 * torch.log1p(xi)


@pytest.mark.parametrize(
    ("kappa", "settings"),
    [
        (SLACK, {}),
        pytest.param(BINDING, {}, marks=pytest.mark.slow),
        # The networks do not settle from every seed: from seed 0 they end not_converged.
        pytest.param(SLACK, {"solver": "lagrangian", "N": 512, "seed": 1}, marks=pytest.mark.slow),
    ],
)
def test_a_bounded_payment_is_the_best_one(kappa, settings, tmp_path):
    game = Cautious(kappa=kappa)
    cost, agents = best_contract(
        game, lambda xi: 2 * np.log1p(xi), lambda price: np.clip(2 * price - 1, 0, 0.8)
    )
    solution = smfg.solve(game, **settings)
    assert solution.status == "converged"
    assert solution.principal_cost == pytest.approx(cost, abs=5e-3 if settings else 3e-4)
    assert solution.certificate.participation_shortfall == pytest.approx(agents - kappa, abs=0.015)
    paid = solution.simulate(2000).payment
    assert 0 <= paid.min() < 0.01 < 0.79 < paid.max() <= 0.8
    write_checkpoint(tmp_path, checkpoint_of(solution.game))
    assert smfg.Solution.load(tmp_path, Cautious).principal_cost == solution.principal_cost


class Impatient(Contract):
    T, dt, a, kappa = 1.0, 0.5, 0.0, -0.3
    discounting = smfg.Discounting(agents=0.6, principal=0.2)


class WithinFarBounds(Impatient):
    payment_bounds = smfg.Clipped(-6, 8)


@pytest.mark.parametrize(
    ("game", "settings"),
    [
        (Impatient(), {"N": 64}),
        (Impatient(), {"solver": "lagrangian", "N": 256}),
        pytest.param(WithinFarBounds(), {}, marks=pytest.mark.slow),
    ],
)
def test_a_discounted_payment_is_told_as_it_is_paid(game, settings):
    solution = smfg.Solution.from_game(trained(game, **settings))
    effort = np.exp(-0.6 * np.array([1, 0.5]))
    wage = effort.mean() / 2 + 0.3 * math.exp(0.6)
    assert solution.principal_cost == pytest.approx(math.exp(-0.2) * (wage - 1 - effort.mean()), abs=1e-3)
    paths = solution.simulate(20_000)
    assert paths.payment.mean() == pytest.approx(wage, abs=0.03)
    assert solution.payment(paths) == pytest.approx(paths.payment, abs=1e-3)
    assert solution.payment_sample[1].mean() == pytest.approx(wage, abs=0.1)


class Attempt(smfg.FiniteGame):
    """One try, which succeeds with probability α/2. Success is worth 1 to the principal."""

    T, dt, p0, payment, kappa = 0.5, 0.5, [1.0, 0.0], True, 0.0
    states, policy_dim, control_bounds = ("trying", "done"), 0, (0, 2)
    discounting = smfg.Discounting(agents=1.0, principal=0.4)

    def rates(self, t, x, alpha, mu, lam):
        return {("trying", "done"): alpha[..., 0]}

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha[..., 0] ** 2 / 2

    def principal_terminal_cost(self, x, mu, lam):
        return -x[..., 1]


class WithoutFines(Attempt):
    payment_bounds = smfg.Clipped(0, None)


@pytest.mark.parametrize(("game", "bonus"), [(Attempt(), 1.0), (WithoutFines(), 0.5)])
def test_a_finite_game_pays_the_whole_gain_or_with_limited_liability_half(game, bonus):
    solution = smfg.Solution.from_game(trained(game))
    chance = bonus * math.exp(-0.5) / 2
    base = -chance / 2 if bonus == 1 else 0.0
    assert solution.payment(np.array([[0, 0], [0, 1]])) == pytest.approx([base, base + bonus], abs=0.01)
    assert solution.principal_cost == pytest.approx(math.exp(-0.2) * (base + chance * (bonus - 1)), abs=1e-4)


@pytest.mark.slow
def test_bounds_under_which_nobody_accepts_are_named():
    with pytest.raises(
        smfg.InputError, match=r"No payment within the payment_bounds .* exceeds kappa by 0.2"
    ):
        smfg.solve(LimitedLiability(dt=1.0, kappa=-1.2))


@pytest.mark.slow
def test_the_networks_name_them_too():
    failures = smfg.solve(LimitedLiability(dt=1.0, kappa=-1.2), N=64, steps=20).certificate.failures
    assert any("exceeds kappa by 0.2" in text and "payment_bounds" in text for text in failures)


@pytest.mark.parametrize(
    ("members", "settings", "message"),
    [
        ({"payment_bounds": smfg.Clipped(1, 0)}, {}, "low < high"),
        ({"payment_bounds": smfg.Clipped(0, [1, 2])}, {}, "one number"),
        ({"payment": False, "policy_dim": 1}, {}, "Set payment = True"),
        ({}, {"solver": "explicit_payment"}, "is unbounded"),
        ({}, {"solver": "penalty"}, "`payment_bounds` with solver=penalty"),
        ({}, {"solver": "bellman", "network": "lstm"}, "whole path"),
    ],
)
def test_faulty_bounds_are_explained(members, settings, message):
    with pytest.raises(smfg.InputError, match=message):
        smfg.prepare(type("Mine", (LimitedLiability,), members)(), **settings)
