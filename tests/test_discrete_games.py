"""Discrete games, against equilibria that are known in closed form."""

import numpy as np
import pytest
import torch
from core_helpers import prepared
from scipy.optimize import brentq

import stackelberg_mfg as smfg
from stackelberg_mfg.models import BeachBar
from stackelberg_mfg.runs.config.keys import job_for


class Doors(smfg.DiscreteGame):
    """Crowding costs twice as much behind the right door."""

    states = ("hall", "left", "right")
    actions = ("left", "right")
    p0 = (1.0, 0.0, 0.0)
    horizon = 1
    policy_dim = 0

    def transition(self, t, x, alpha, mu, lam):
        return torch.nn.functional.pad(alpha, (1, 0))

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha[..., 0] * mu.control_mean[..., 0] + 2 * alpha[..., 1] * mu.control_mean[..., 1]


class Tolled(Doors, policy="constant"):
    policy_dim = 1
    horizon = 2

    def running_cost(self, t, x, alpha, mu, lam):
        return super().running_cost(t, x, alpha, mu, lam) + lam[..., 0] * alpha[..., 0]

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return mu.control_mean[..., 0] + lam[..., 0] ** 2 / 2


def doors(**changes):
    return type("Mine", (Doors,), changes)


FORMS = {
    "law": Doors.transition,
    "dictionary": lambda s, t, x, a, mu, lam: {("hall", "left"): a[..., 0], ("hall", "right"): a[..., 1]},
    "list": lambda s, t, x, a, mu, lam: smfg.Jumps([0, 0], [1, 2], a[..., 0, :]),
}


@pytest.mark.parametrize(("form", "entropy"), [("law", 0.0), ("dictionary", 0.01), ("list", 0.5)])
def test_agents_mix_until_they_are_indifferent(form, entropy):
    solution = smfg.solve_equilibrium(doors(transition=FORMS[form])(entropy=entropy))
    left = brentq(lambda p: 3 * p - 2 + entropy * np.log(p / (1 - p)), 0.01, 0.99)
    assert solution.status == "converged"
    assert solution.control(0, "hall") == pytest.approx([left, 1 - left], abs=1e-8)
    assert solution.final_state == pytest.approx([0, left, 1 - left], abs=1e-8)


def test_a_principal_steers_a_mixed_equilibrium(tmp_path):
    """A share (2 − λ)/3 goes left, so her cost is least at λ = 1/3."""
    solution = smfg.solve(Tolled())
    assert (solution.status, solution.settings.policy) == ("converged", "constant")
    assert solution.principal_cost == pytest.approx(2 * (5 / 9 + 1 / 18))
    solution.save(tmp_path / "run")
    assert smfg.Solution.load(tmp_path / "run", Tolled).policy([0, 2]) == pytest.approx(1 / 3, abs=1e-3)


def test_a_games_own_default_policy_gives_way_to_the_users():
    assert smfg.prepare(Tolled(), policy="t").solver.settings.policy == "t"
    for model in ("beach_bar", f"{__file__}:Tolled"):
        assert job_for([f"model={model}"]).settings.policy == "constant"
        assert job_for([f"model={model}", "policy=t"]).settings.policy == "t"


@pytest.mark.slow
def test_the_beach_bar():
    solution = smfg.solve(BeachBar())
    assert solution.status == "converged"
    assert solution.principal_cost == pytest.approx(16.031492, abs=1e-5)
    assert solution.policy(0) == pytest.approx(1.8906, abs=1e-3)
    assert smfg.solve_equilibrium(BeachBar(), 0).principal_cost == pytest.approx(19.601462, abs=1e-5)


MISTAKES = {
    "from 'hall' it sums to 0.5": {"transition": lambda s, t, x, a, mu, lam: x * (1 - x[..., :1] / 2)},
    "action 'right'.*from 'hall' to 'left' is negative": {
        "transition": lambda s, t, x, a, mu, lam: {("hall", "left"): 0.5 - a[..., 1]}
    },
    "leaving state 'hall' sum to 1.2": {"transition": lambda *_: smfg.Jumps([0, 0], [1, 2], 0.6)},
    "must be shaped like x": {"transition": lambda s, t, x, a, mu, lam: a},
    "indices from 0 to 2": {"transition": lambda *_: smfg.Jumps([0], [3], 0.5)},
    "must define transition": {"transition": smfg.DiscreteGame.transition},
    "cannot have `minimiser`": {"minimiser": lambda s, t, x, p, mu, lam: p},
    "cannot have `T`": {"T": 3.0},
    "has no payment": {"payment": True},
    "horizon must be a whole number": {"horizon": 2.5},
    "entropy must not be negative": {"entropy": -1.0},
    "actions must hold two or more": {"actions": ("left",)},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(smfg.InputError, match=message):
        prepared(doors(**MISTAKES[message])())


def test_what_cannot_be_done_is_refused_with_what_can():
    with pytest.raises(smfg.InputError, match=r"DiscreteGame\. Use solver=bellman"):
        prepared(Doors(), solver="lagrangian")
    with pytest.raises(smfg.InputError, match=r"solve_equilibrium\(game\)"):
        smfg.solve(Doors())
    with pytest.raises(smfg.InputError, match="no policy to fix"):
        smfg.solve_equilibrium(Doors(), 0.5)
