"""Shifting or scaling the state, the policy or either side's cost changes neither answer nor verdict."""

from functools import cache

import numpy as np
import pytest
import torch
from core_helpers import trained
from units_helpers import Change, back, forth, in_other_units

import stackelberg_mfg as smfg
from stackelberg_mfg.exact import exact_solution
from stackelberg_mfg.models import Contract, EmissionsTax, Epidemic, SystemicRisk
from stackelberg_mfg.rescaling import GameUnits
from stackelberg_mfg.storage.checkpoint import checkpoint_of, write_checkpoint


class ThreeGoods(smfg.Game):
    """No minimiser is given."""

    T, dt, sigma, x0, x0_std = 1.0, 0.25, 0.4, [1.0, 0.0, -0.5], 0.2

    def drift(self, t, x, alpha, mu, lam):
        return alpha - 0.2 * x

    def running_cost(self, t, x, alpha, mu, lam):
        return (alpha**2 / 2 + (lam - 2 + mu.mean) * x + x**2 / 4).sum(-1)

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return (mu.mean**2).sum(-1) + lam[..., 0] ** 2 / 2


class Cautious(Contract):
    def utility(self, xi):
        return 4 * (1 - torch.exp(-xi / 4))

    def inverse_utility(self, u):
        return -4 * torch.log(1 - u / 4)


class Far(smfg.Game):
    """The emissions tax, with a size, a tax and a fixed cost that are all far from zero."""

    dt, sigma, x0, x0_std = 0.5, 0.3, 1e4 + 1, 0.2

    def drift(self, t, x, alpha, mu, lam):
        return alpha - 0.2 * (x - 1e4)

    def running_cost(self, t, x, alpha, mu, lam):
        size = x - 1e4
        return alpha**2 / 2 + (lam - 103 + mu.mean - 1e4) * size + size**2 / 4 + 1e6 * torch.exp(-t)

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return 1e-6 * ((mu.mean - 1e4) ** 2 + (lam - 100) ** 2 / 2)


CASES = {
    "networks": (EmissionsTax(dt=0.5), {"solver": "lagrangian", "N": 256}),
    "three dimensions": (ThreeGoods(), {"N": 1024}),
    "common noise": (SystemicRisk(dt=0.25, rho=0.3), {"N": 32, "populations": 64}),
    "payment": (Contract(dt=0.5, gamma=0.5), {"N": 256}),
    "utility": (Cautious(T=1.0, dt=0.25, sigma=0.3), {"N": 256}),
    "finite, with a payment": (Epidemic(dt=3.0), {}),
    "finite": (Epidemic(dt=3.0, payment=False), {"solver": "lagrangian"}),
    "bellman": (EmissionsTax(dt=0.5), {"solver": "bellman"}),
    "auto": (EmissionsTax(dt=0.5), {}),
}


def random_change(seed, payment):
    """Units from 1e-6 to 1e6, and origins up to 1e6 units away."""
    random = np.random.default_rng(seed)
    units = 10 ** random.uniform(-6, 6, 4)
    if payment and seed % 2:
        units[3] = units[2]
    origins = units * random.choice([-1, 1], 4) * 10 ** random.uniform(0, 6, 4)
    return Change(*zip(origins.tolist(), units.tolist(), strict=True))


@cache
def as_written(case):
    game, settings = CASES[case]
    return smfg.solve(game, **settings)


def assert_same_answer(case, change):
    (game, settings), expected = CASES[case], as_written(case)
    found = smfg.solve(in_other_units(game, change), **settings)
    assert found.status == expected.status == "converged"
    total = game.T * change.principal[0], change.principal[1]
    slack = 3e-3 * abs(expected.principal_cost) + 5 * expected.principal_cost_stderr
    assert back(found.principal_cost, total) == pytest.approx(expected.principal_cost, abs=slack)
    assert back(found.history[-1]["principal_cost"], total) == pytest.approx(expected.principal_cost, rel=0.3)
    state = (0.0, 1.0) if isinstance(game, smfg.FiniteGame) else change.state
    pairs = {"policy_0": change.policy, "mean_state_0": state, "mean_control_0": (0.0, change.state[1])}
    for name in pairs.keys() & expected.curves.keys():
        assert back(found.curves[name], pairs[name]) == pytest.approx(expected.curves[name], abs=0.02)


QUICK = ("three dimensions", "payment", "utility", "finite, with a payment")


@pytest.mark.parametrize(
    ("seed", "case"),
    [pytest.param(*pair, marks=() if pair[1] in QUICK else pytest.mark.slow) for pair in enumerate(CASES)],
)
def test_other_units_change_neither_answer_nor_verdict(seed, case):
    assert_same_answer(case, random_change(seed, CASES[case][0].payment))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 0.2, 5.0, 1e6])
@pytest.mark.parametrize("case", QUICK)
def test_nor_do_the_extremes_or_units_that_are_nearly_ordinary(case, unit):
    assert_same_answer(case, Change((25 * unit, unit), (3 / unit, 1 / unit), (unit, unit), (-unit, unit)))


def uncertified(game, **settings):
    return smfg.Solution.from_game(trained(game, **settings))


def test_queries_are_in_the_users_units():
    change = Change((1e3, 1e-3), (-1e6, 1e4), (1e9, 1e5), (0.0, 1e-5))
    game = EmissionsTax(dt=0.5)
    found, expected = (uncertified(one, N=256) for one in (in_other_units(game, change), game))
    x, t = np.array([0.9, 1.3]), 0.5
    there = forth(x, change.state)
    assert back(found.policy(t), change.policy) == pytest.approx(expected.policy(t), abs=0.01)
    assert found.control(t, there) / 1e-3 == pytest.approx(expected.control(t, x), abs=0.02)
    assert back(found.value(t, there), (1.5e9, 1e5)) == pytest.approx(expected.value(t, x), abs=0.02)
    paths, same = found.simulate(50), expected.simulate(50)
    assert back(paths.states, change.state) == pytest.approx(same.states, abs=0.02)
    assert back(paths.values, (1e9 * (2 - paths.t[:, None]), 1e5)) == pytest.approx(same.values, abs=0.05)


def test_a_payment_is_in_the_users_money():
    change = Change((1e3, 1e-3), agent=(1e9, 1e5), principal=(0.0, 1e5))
    game, expected = in_other_units(CASES["payment"][0], change), as_written("payment")
    game.kappa -= 1e10
    found = smfg.solve(game, N=256)
    paths, same = found.simulate(50), expected.simulate(50)
    assert back(paths.payment, (1e10, 1e5)) == pytest.approx(same.payment, abs=0.05)
    assert back(found.payment(paths), (1e10, 1e5)) == pytest.approx(expected.payment(same), abs=0.05)


@pytest.mark.parametrize("rule", [100.8, lambda t, x, mu: 100.8 + 0 * (x - mu.mean)])
def test_a_given_policy_is_in_the_users_units(rule):
    expected, found = uncertified(EmissionsTax(dt=0.5), rule=0.8, N=256), uncertified(Far(), rule=rule, N=256)
    assert found.principal_cost == pytest.approx(1e-6 * expected.principal_cost, rel=2e-3)


def test_an_answer_keeps_the_units_that_it_was_trained_in(tmp_path, monkeypatch):
    solution = uncertified(Far(), N=256)
    write_checkpoint(tmp_path, checkpoint_of(solution.game))
    monkeypatch.setattr("stackelberg_mfg.engine.measuring._POLICY", (16, 1e9))
    assert not GameUnits(Far()).units.policy.origin.any()
    loaded = smfg.Solution.load(tmp_path, Far)
    assert loaded.principal_cost == solution.principal_cost
    assert loaded.curves["policy_0"] - 100 == pytest.approx(
        exact_solution(EmissionsTax(dt=0.5)).curves["policy_0"], abs=0.01
    )


@pytest.mark.parametrize(
    "game", [SystemicRisk(), SystemicRisk(a=[1.0] * 3), EmissionsTax(), Contract(), Epidemic()]
)
def test_ordinary_games_are_left_as_they_are(game):
    prepared = smfg.prepare(game)
    assert prepared.solver.engine() is prepared.engine()
    assert "units" not in checkpoint_of(prepared).result


def test_the_penalty_method_works_in_the_users_units():
    assert smfg.prepare(Far(), solver="penalty").solver.units.is_identity


def test_a_fault_is_still_found_and_told_in_the_users_units():
    class Wrong(Far):
        def minimiser(self, t, x, p, mu, lam):
            return p

    with pytest.raises(smfg.InputError, match=r"Wrong.minimiser does not minimise .* At x = \[1e\+04\]"):
        smfg.prepare(Wrong())


@pytest.mark.parametrize("settings", [{"solver": "lagrangian"}, {"policy": "t_x"}, {"solver": "nested"}])
def test_networks_start_from_the_initial_policy(settings):
    start = smfg.Solution.from_game(smfg.prepare(Far(), initial_policy=lambda t: 100 + t, **settings))
    assert start.curves["policy_0"] == pytest.approx(100 + start.curves["t"], abs=1e-4)


def test_the_papers_networks_start_near_it():
    game = smfg.prepare(EmissionsTax(dt=0.2), solver="penalty", initial_policy=lambda t: 2 - t)
    start = smfg.Solution.from_game(game)
    assert start.curves["policy_0"] == pytest.approx(2 - start.curves["t"], abs=0.05)
