from fractions import Fraction

import numpy as np
import pytest
import torch
from report_samples import ParsedPage, read_rows

from stackelberg_mfg.exact import systemic_risk
from stackelberg_mfg.models import SystemicRisk
from stackelberg_mfg.studies import fixed_control
from stackelberg_mfg.studies.fixed_control import NU, Control, Gaps
from stackelberg_mfg.studies.penalized_optimum import outcome
from stackelberg_mfg.studies.penalty_weight import optimum_path
from stackelberg_mfg.studies.rates import Rate

GAME = SystemicRisk(dt=0.2)


def slope(gaps):
    return Rate(0, "", "", gaps, None).fit()[0]


def test_the_closed_form_agrees_with_simulation_away_from_equilibrium():
    game = SystemicRisk(dt=0.2, sigma=0.8, a=0.7, c=1.3, epsilon=1.2, x0=0.6)
    policy, slope_error, level_error = np.linspace([0.2, 0.3, -0.1], [0.9, -0.2, 0.25], 10).T
    exact = outcome(game, policy, slope_error, level_error)

    def at(t, x):
        n = round(t / game.dt)
        mean = game.x0 - exact.level[:n].sum() * game.dt
        return torch.full_like(x, policy[n]), exact.slope[n] * (x - mean) + exact.level[n]

    noise = torch.randn(10, 40, 10_000, 1, generator=torch.Generator().manual_seed(0)).double()
    costs = fixed_control.penalized_costs(game, Control(at, float(exact.initial_value)), noise * game.dt**0.5)
    stderr = costs.std() / len(costs) ** 0.5
    assert min(NU * exact.z_error, NU * exact.floor, exact.principal_cost) > 20 * stderr
    expected = exact.principal_cost + NU * (exact.z_error + exact.floor)
    assert costs.mean() == pytest.approx(expected, abs=4 * stderr)


def test_without_errors_the_closed_form_is_the_equilibrium():
    policy, zero = np.linspace(0.2, 0.9, 10), np.zeros(10)
    result, truth = outcome(GAME, policy, zero, zero), systemic_risk.response(GAME, policy[:, None])
    assert result.principal_cost == pytest.approx(truth.principal_cost)
    assert result.initial_value == pytest.approx(truth.mean_value[0])


def test_the_penalized_optimum_converges_only_without_the_floor():
    nus = [100, 1000, 10_000]
    free, floored = (optimum_path(0.1, nus, with_floor=with_floor) for with_floor in (False, True))
    assert free.policy_error[:-1] / free.policy_error[1:] == pytest.approx(10, rel=0.15)
    assert (free.cost_error < 0).all()
    assert (np.diff(floored.policy_error) > 0).all() and floored.policy_error[0] > 0.1


def test_the_continuous_equilibrium_is_the_limit_of_the_discrete_one():
    fine = SystemicRisk(dt=0.0005)
    control, truth = fixed_control.continuous_equilibrium(fine), systemic_risk.response(fine, 0.5)
    assert control.initial_value == pytest.approx(truth.mean_value[0], rel=2e-3)
    assert control.at(1.0, torch.tensor(2.0))[1].item() == pytest.approx(truth.eta[2000, 0], rel=2e-3)


def test_the_cost_of_a_fixed_control_converges_at_the_known_weak_rates():
    expected, _ = fixed_control.against_population(GAME, (4, 8, 16, 32), 2**18, seed=0)
    assert slope(expected) == pytest.approx(-1, abs=0.15)
    assert 0.9 < slope(fixed_control.against_time_step(GAME, (10, 20, 40), 3, seed=0)) < 1.6
    narrow, wide = fixed_control.against_width(GAME, (1, 32), 4, seed=0).gap
    assert wide < narrow / 30


def test_a_power_law_is_fitted_exactly():
    x = np.array([1.0, 4.0, 16.0])
    assert Rate(2, "N", "", Gaps(x, 3 / x**0.5, 0 * x), Fraction(-1, 4)).fit() == pytest.approx(
        (-0.5, 0), abs=1e-6
    )


@pytest.mark.slow
def test_the_study_command(smfg, tmp_path):
    result = smfg("study", "out", "dt=0.4", "N=64", "steps=3")
    assert result.code == 0, result.err
    assert {row["theorem"] for row in read_rows(tmp_path / "out" / "results.csv")} == set("1234")
    assert len(ParsedPage(tmp_path / "out" / "report.html").sources) == 2
    table = [
        line.strip("| ").split(" | ")
        for line in (tmp_path / "out" / "table.md").read_text("utf-8").splitlines()
    ]
    bounded = [(float(row[3].split()[0]), Fraction(row[4])) for row in table[2:9] if row[4] != "none given"]
    assert len(bounded) == 4 and all(fitted / bound > 1 for fitted, bound in bounded)
