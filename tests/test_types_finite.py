"""Finite and discrete games with types, against the same games written out on types × states."""

from functools import cache

import numpy as np
import pytest
import torch

import stackelberg_mfg as smfg
from stackelberg_mfg import InputError, Types

SHARES, CARE, SPREADING = (0.137, 0.863), (0.4, 2.0), (3.0, 0.7)


class Flu(smfg.FiniteGame):
    """The young spread more, and the old also fear the young."""

    T, dt = 1.0, 0.25
    shares, care, spreading = SHARES, CARE, SPREADING
    p0 = ((0.7, 0.3), (0.9, 0.1))
    states, control_bounds = ("well", "ill"), (0, 1)
    types = Types("shares", by_type=("care", "spreading", "p0", "kappa"), names=("young", "old"))

    def rates(self, t, x, alpha, mu, lam):
        force = mu.expect(lambda y: self.spreading * y[..., 1:])
        return {("well", "ill"): (1 - alpha) * force, ("ill", "well"): 0.5}

    def running_cost(self, t, x, alpha, mu, lam):
        fear = 1 + mu.of_type("young").mean[..., 1:]
        return alpha**2 - lam * alpha * x[..., :1] + self.care * x[..., 1:] * fear

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return 4 * mu.mean[..., 1:] + self.care * alpha**2 + lam**2 / 2


class FluWrittenOut(smfg.FiniteGame):
    T, dt = 1.0, 0.25
    p0 = (0.7 * SHARES[0], 0.3 * SHARES[0], 0.9 * SHARES[1], 0.1 * SHARES[1])
    states, control_bounds = ("a", "A", "b", "B"), (0, 1)

    def care(self, x):
        return CARE[0] * x[..., :2].sum(-1, True) + CARE[1] * x[..., 2:].sum(-1, True)

    def rates(self, t, x, alpha, mu, lam):
        caught = (1 - alpha) * (SPREADING[0] * mu.mean[..., 1:2] + SPREADING[1] * mu.mean[..., 3:])
        return {("a", "A"): caught, ("b", "B"): caught, ("A", "a"): 0.5, ("B", "b"): 0.5}

    def running_cost(self, t, x, alpha, mu, lam):
        ill, fear = x[..., 1::2].sum(-1, True), 1 + mu.mean[..., 1:2] / SHARES[0]
        return alpha**2 - lam * alpha * (1 - ill) + self.care(x) * ill * fear

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return 4 * mu.mean[..., 1::2].sum(-1, True) + self.care(x) * alpha**2 + lam**2 / 2


class Roads(smfg.DiscreteGame, policy="constant"):
    horizon, entropy = 3, 0.3
    shares, haste, stubborn = SHARES, (2.0, 0.5), (0.1, 0.3)
    states = actions = ("fast", "slow")
    p0, policy_bounds = (0.5, 0.5), (0, 3)
    types = Types("shares", by_type=("haste", "stubborn"))

    def transition(self, t, x, alpha, mu, lam):
        return self.stubborn * x + (1 - self.stubborn) * alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return x[..., :1] * (lam + 2 * mu.mean[..., :1]) + self.haste * x[..., 1:]

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return 2 * mu.mean[..., :1] ** 2 + self.haste * x[..., 1:]


class RoadsWrittenOut(smfg.DiscreteGame, policy="constant"):
    horizon, entropy = 3, 0.3
    states, actions = ("a", "A", "b", "B"), ("fast", "slow")
    p0, policy_bounds = (SHARES[0] / 2,) * 2 + (SHARES[1] / 2,) * 2, (0, 3)

    def transition(self, t, x, alpha, mu, lam):
        first = x[..., :2].sum(-1, True)
        stubborn = 0.3 - 0.2 * first
        return stubborn * x + (1 - stubborn) * torch.cat([first * alpha, (1 - first) * alpha], -1)

    def running_cost(self, t, x, alpha, mu, lam):
        crowd = mu.mean[..., ::2].sum(-1, True)
        return x[..., ::2].sum(-1, True) * (lam + 2 * crowd) + 2 * x[..., 1:2] + 0.5 * x[..., 3:]

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return 2 * mu.mean[..., ::2].sum(-1, True) ** 2 + 2 * x[..., 1:2] + 0.5 * x[..., 3:]


@cache
def on_tables(game):
    return smfg.solve(game())


@pytest.mark.parametrize(
    ("game", "written_out"),
    [pytest.param(Flu, FluWrittenOut, marks=pytest.mark.slow), (Roads, RoadsWrittenOut)],
)
def test_it_is_the_game_on_types_times_states(game, written_out):
    found, expected = on_tables(game), on_tables(written_out)
    assert found.status == "converged"
    assert found.principal_cost == pytest.approx(expected.principal_cost, rel=1e-6)
    law = np.stack([expected.curves[f"mean_state_{i}"] for i in range(4)])
    assert found.curves["mean_state_1"] == pytest.approx(law[1] + law[3], abs=1e-3)
    assert found.curves["mean_state_1_type_0"] == pytest.approx(law[1] / SHARES[0], abs=1e-3)
    assert "mean_state_2" not in found.curves
    assert found.final_state == pytest.approx(expected.final_state.reshape(2, 2).sum(0), abs=1e-3)
    assert found.control(0, type=1) == pytest.approx(expected.control(0, ["b", "B"]), abs=1e-3)
    assert found.value(0, 1, type=0) == pytest.approx(expected.value(0, "A"), abs=3e-3)
    paths = found.simulate(2000)
    assert (paths.states.max(), paths.types.mean()) == pytest.approx((1, SHARES[1]), abs=0.03)


@pytest.mark.slow
def test_networks_agree_and_each_type_just_accepts_its_payment():
    tables, networks = on_tables(Flu), smfg.solve(Flu(), solver="lagrangian")
    assert networks.principal_cost == pytest.approx(tables.principal_cost, rel=1e-4)
    for name, column in tables.curves.items():
        assert networks.curves[name] == pytest.approx(column, abs=5e-3)

    paid = smfg.solve(Flu(payment=True, kappa=[0.5, -1.0]))
    assert [paid.curves[f"mean_value_type_{i}"][0] for i in (0, 1)] == pytest.approx([0.5, -1.0], abs=1e-4)
    paths = paid.simulate(4000)
    assert paid.payment(paths) == pytest.approx(paths.payment)
    assert paths.values[0, paths.types == 0].mean() == pytest.approx(0.5, abs=0.05)


def test_a_row_of_the_controls_must_be_picked_from_one_type():
    class Ambiguous(Flu):
        def running_cost(self, t, x, alpha, mu, lam):
            return (alpha - mu.controls[..., 1:2, :]) ** 2

    class Clear(Flu):
        def running_cost(self, t, x, alpha, mu, lam):
            return (alpha - mu.of_type(1).controls[..., 1:2, :] / 2) ** 2

    with pytest.raises(InputError, match=r"Pick from mu\.of_type"):
        smfg.prepare(Ambiguous())
    smfg.prepare(Clear())


def test_each_types_law_must_sum_to_one():
    class Leaking(Roads):
        def transition(self, t, x, alpha, mu, lam):
            return self.stubborn * x + 0.9 * alpha

    with pytest.raises(InputError, match=r"\(type 1\)' it sums to 1.2"):
        smfg.prepare(Leaking())
    with pytest.raises(InputError, match="p0 must sum to 1"):
        Flu(p0=[[0.5, 0.5], [0.5, 0.6]])
