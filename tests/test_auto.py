"""Games on which a local method looks converged and is wrong, and what `solver=auto` does about them."""

import math
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from cases.far_prize import FarPrize
from cases.herd import Herd
from cases.shortfall import Shortfall
from cases.tipping import Tipping
from run_helpers import ROOT, summary_of
from scipy.optimize import brentq

import stackelberg_mfg as smfg
from stackelberg_mfg.certificate.verdict import certify
from stackelberg_mfg.models import EmissionsTax


def test_networks_that_miss_a_far_prize_fail_by_what_it_is_worth():
    solution = smfg.solve_equilibrium(FarPrize(), 0.0, N=128)
    assert solution.summary()["solver"] == "lagrangian"
    assert solution.certificate.exploitability == pytest.approx(7.188 - 0.89, rel=0.02)
    assert "solver=bellman" in solution.certificate.failures[0]


def test_auto_goes_on_with_bellman_and_the_folder_resumes(smfg):
    result = smfg("train", f"model={ROOT / 'tests/cases/tipping.py'}", "dt=0.2", "hydra.run.dir=run")
    summary = summary_of("run")
    assert (summary["status"], summary["solver"]) == ("converged", "bellman")
    assert "went on with solver=bellman" in result.err
    assert [optimum["principal_cost"] < -1 for optimum in summary["local_optima"]] == [True, False]
    # The certificate's search is taken over. Scoring the policies again would alone take 21 steps.
    assert summary["steps"] < 21
    Path("run/summary.json").unlink()
    assert smfg("resume", "run", "--trust").code == 0
    assert summary_of("run") == summary


@pytest.mark.slow
def test_a_user_who_keeps_the_networks_gets_the_better_valley():
    solution = smfg.solve(Tipping(dt=0.2), N=128)
    assert (solution.status, solution.settings.solver) == ("converged", "lagrangian")
    assert (
        solution.principal_cost
        < smfg.solve_equilibrium(Tipping(dt=0.2), 5.0, solver="bellman").principal_cost
        < -1
    )
    assert "from the better policy" in solution.notices[0]


@pytest.mark.parametrize("solver", ["lagrangian", "bellman"])
def test_a_herd_has_three_equilibria_and_the_middle_one_is_unstable(solver):
    """The final mean solves X̄ = 4 tanh X̄."""
    solution = smfg.solve_equilibrium(Herd(dt=0.2), 0.0, solver=solver)
    side = brentq(lambda mean: mean - 4 * math.tanh(mean), 1, 9)
    costs = [one.principal_cost for one in solution.equilibria]
    assert costs == pytest.approx([5 * (mean - 0.3) ** 2 for mean in (0, side, -side)], rel=1e-3)
    assert [one.stable for one in solution.equilibria] == [False, True, True]
    assert solution.equilibria[0].amplification == pytest.approx(4, rel=0.01)
    assert solution.status == "converged"
    assert "several equilibria" in solution.notices[0]


@pytest.mark.parametrize(
    ("herding", "settings", "status"),
    [(4, {}, "not_converged"), (4, {"unique_equilibrium": False}, "converged"), (0.8, {}, "converged")],
)
def test_several_equilibria_fail_solve_unless_they_are_accepted(herding, settings, status):
    solution = smfg.solve(Herd(dt=0.25, herding=herding), solver="bellman", **settings)
    assert solution.status == status
    assert len(solution.summary()["equilibria"]) == (3 if herding > 1 else 1)


def test_equilibria_that_differ_only_in_their_controls_are_found():
    class Rush(Herd):
        def running_cost(self, t, x, alpha, mu, lam):
            return alpha**2 / 2 - (2 * torch.tanh(mu.control_mean) + 0.3 + lam) * alpha

        terminal_cost, minimiser = smfg.Game.terminal_cost, smfg.Game.minimiser

    means = [
        one.curves["mean_control_0"]
        for one in smfg.solve_equilibrium(Rush(dt=0.5), 0.0, solver="bellman").equilibria
    ]
    assert len(means) > 1
    np.testing.assert_allclose(means, 2 * np.tanh(means) + 0.3, atol=1e-3)


def test_an_initial_policy_in_every_form(tmp_path):
    game = EmissionsTax(dt=0.5)
    earlier = smfg.solve_equilibrium(EmissionsTax(dt=0.25), lambda t: t, solver="bellman")
    earlier.save(tmp_path / "run")
    ramp = [0, 0.5, 1, 1.5]
    for given in (ramp, lambda t: t, lambda t, x, mu: t + x - mu.mean, earlier, tmp_path / "run"):
        start = smfg.prepare(game, initial_policy=given, N=16).solver.settings.initial_policy
        np.testing.assert_allclose(np.ravel(start)[:4], ramp, atol=1e-5)
    for given, message in (([1, 2], "shape"), (tmp_path, "no curves.csv")):
        with pytest.raises(smfg.InputError, match=f"initial_policy.*{message}"):
            smfg.prepare(game, initial_policy=given)


def test_an_initial_policy_finds_a_valley_that_is_too_narrow_for_the_search():
    class Needle(Tipping):
        def principal_terminal_cost(self, x, mu, lam):
            return -3 * torch.exp(-(((mu.mean - 1.3) / 0.02) ** 2))

    game, aim = Needle(dt=0.25), {"solver": "bellman", "policy": "constant"}
    level = 1.29 / smfg.solve_equilibrium(game, 1.0, solver="bellman").final_state[0]
    assert smfg.solve(game, initial_policy=level, **aim).principal_cost < -2


def test_a_standard_error_that_swamps_the_gain_fails():
    with smfg.solve_equilibrium(EmissionsTax(dt=0.5), 0.5, N=64)._examined() as evidence:
        assert certify(evidence).passed
        evidence.stderr = 25_001
        assert "standard error" in certify(evidence).failures[0]


@pytest.mark.slow
@pytest.mark.parametrize(("game", "cost"), [(Shortfall(), 0.5328), (Tipping(), -2.632)])
def test_defaults_reach_the_optimum(game, cost):
    solution = smfg.solve(game)
    assert solution.status == "converged"
    assert solution.principal_cost == pytest.approx(cost, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2, 5, 9, 10, 1032])
def test_generated_games(seed, monkeypatch):
    """In the last, the principal's cost falls until the equilibrium vanishes."""
    monkeypatch.setattr(sys, "path", [*sys.path, str(ROOT / "benchmarks")])
    import generated

    assert generated.run(seed, "auto")["verdict"] in ("converged", "several equilibria")
