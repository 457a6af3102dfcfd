"""Discounting against backward induction by hand, and against factors written into the costs."""

import math

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import stackelberg_mfg as smfg
from stackelberg_mfg.models import EmissionsTax


class Impatient(EmissionsTax):
    discount = 0.8
    discounting = smfg.Discounting(agents="discount", principal=0.3)

    def terminal_cost(self, x, mu, lam):
        return x**2


class ByHand(EmissionsTax):
    discount = 0.8

    def running_cost(self, t, *rest):
        return torch.exp(-self.discount * t) * super().running_cost(t, *rest)

    def principal_running_cost(self, t, *rest):
        return torch.exp(-0.3 * t) * super().principal_running_cost(t, *rest)

    def terminal_cost(self, x, mu, lam):
        return math.exp(-self.discount * self.T) * x**2

    def minimiser(self, t, x, p, mu, lam):
        return -p * torch.exp(self.discount * t)


def test_a_declared_rate_acts_once_and_a_plain_one_not_at_all():
    declared = smfg.solve_equilibrium(Impatient(dt=0.5), 0.5)
    written = smfg.solve_equilibrium(ByHand(dt=0.5), 0.5, solver="bellman")
    assert declared.status == "converged"
    assert not declared.notices
    assert declared.principal_cost == pytest.approx(written.principal_cost, rel=1e-3)
    assert declared.curves["mean_control_0"] == pytest.approx(written.curves["mean_control_0"], abs=2e-3)


class Commute(smfg.DiscreteGame):
    states, actions, p0, horizon, policy_dim = ("home", "work"), ("stay", "go"), (1.0, 0.0), 4, 0
    entropy = 0.5
    discounting = smfg.Discounting(0.4, 0.1)

    def transition(self, t, x, alpha, mu, lam):
        return {("home", "work"): alpha[..., 1]}

    def running_cost(self, t, x, alpha, mu, lam):
        return x[..., 0] + 0.7 * alpha[..., 1]

    def principal_terminal_cost(self, x, mu, lam):
        return x[..., 0]


def test_a_discrete_game_discounts_its_entropy_too():
    value, staying = np.zeros(2), []
    for _ in range(4):
        q = np.array([[1, 1.7], [0, 0.7]]) + math.exp(-0.4) * value[np.array([[0, 1], [1, 1]])]
        value = -0.5 * logsumexp(-q / 0.5, 1)
        staying.append(math.exp((value[0] - q[0, 0]) / 0.5))
    solution = smfg.solve_equilibrium(Commute())
    assert solution.value(0, "home") == pytest.approx(value[0], abs=1e-6)
    assert solution.principal_cost == pytest.approx(math.exp(-0.4) * math.prod(staying), abs=1e-6)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"discounting": smfg.Discounting("rate")}, "names `rate`"),
        ({"discounting": smfg.Discounting([0.1, 0.2])}, "one rate"),
        ({"impatience": smfg.Discounting(0.1)}, "belongs in `discounting`"),
    ],
)
def test_a_faulty_declaration_is_explained(members, message):
    with pytest.raises(smfg.InputError, match=message):
        smfg.solve(type("Mine", (EmissionsTax,), members)())
