"""The certificate against closed forms, and on answers that are known to be wrong."""

import numpy as np
import pytest
import torch
from core_helpers import affine_strategy, prepared, systemic_equilibrium, trained

import stackelberg_mfg as smfg
from stackelberg_mfg.certificate.evidence import Evidence
from stackelberg_mfg.certificate.verdict import certify
from stackelberg_mfg.engine.answer import Answer
from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.engine.score import Estimate, Score
from stackelberg_mfg.exact import emissions_tax, exact_solution, systemic_risk
from stackelberg_mfg.models import Contract, EmissionsTax, Epidemic, SystemicRisk
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solvers.strategy_answer import score


def gain_of(game, strategy):
    engine = game.engine()
    benefit = float(engine.rollout(strategy, engine.draw(Size(512), 0)).control_benefit())
    return engine.exploitability(strategy, Architecture("feedforward", "t", 12, 17), Size(2048), 0, benefit)


def spoiled_tax(game, shift):
    exact = emissions_tax.response(game, 0.8)
    slope = -game.k * exact.feedback
    return affine_strategy(game, -game.k * (exact.mean_control + shift) - slope * exact.mean[:-1], slope, 0.8)


@pytest.mark.parametrize("shift", [0.01, 0.3])
def test_the_gain_from_spoiled_controls_is_found(shift):
    game = EmissionsTax(dt=0.05)
    truth = emissions_tax.gain_from_shift(game, shift, everyone=True)
    assert gain_of(game, spoiled_tax(game, shift)).value == pytest.approx(truth, rel=0.05)


def test_the_gain_from_a_spoiled_feedback_is_found():
    game = SystemicRisk(dt=0.05)
    exact = systemic_risk.response(game, 0.5)
    feedback, variance, cost = exact.feedback[:, 0] + 0.2, 0.0, 0.0
    for k in feedback:
        cost += (k**2 / 2 - 0.5 * k + 0.5) * variance * game.dt
        variance = (1 - (1 + k) * game.dt) ** 2 * variance + game.dt
    truth = cost + variance / 2 - exact.mean_value[0]
    strategy = affine_strategy(game, 0.5 - feedback, feedback - 0.5, 0.5)
    assert gain_of(game, strategy).value == pytest.approx(truth, rel=0.1)


def test_the_exact_equilibrium_has_no_gain_within_its_error():
    banks, producers = SystemicRisk(dt=0.05), EmissionsTax(dt=0.05)
    for gain in (
        gain_of(banks, systemic_equilibrium(banks, 0.5)[0]),
        gain_of(producers, spoiled_tax(producers, 0)),
    ):
        assert abs(gain.value) <= 3 * gain.stderr + 1e-8
        assert gain.stderr < 1e-5


def test_the_standard_error_of_the_cost_matches_its_spread_over_seeds():
    game = SystemicRisk(dt=0.2)
    strategy, exact = systemic_equilibrium(game, 0.5)
    costs = [score(game.engine(), strategy, Size(1024), seed).principal_cost for seed in range(20)]
    errors = np.array([(cost.value - exact.principal_cost) / cost.stderr for cost in costs])
    assert 0.6 < np.sqrt(np.mean(errors**2)) < 1.6


@pytest.mark.parametrize("off", [0.05, 0.3])
def test_a_wrong_policy_with_a_perfect_equilibrium_is_not_converged(off):
    game = EmissionsTax(dt=0.2)
    policy = exact_solution(game).curves["policy_0"] * (1 + off)
    equilibrium, posing = trained(game, policy, N=2048), prepared(game, N=256)
    posing.solver.strategy.response = equilibrium.solver.strategy.response
    posing.solver.strategy.policy.weight.data[:, 0, 0] = torch.tensor(policy)
    certificate = smfg.Solution.from_game(posing).certificate
    assert certificate.relative_exploitability < 1e-5
    assert certificate.stationarity == pytest.approx(off / (1 + off), rel=0.2)
    assert [failure[:34] for failure in certificate.failures] == ["The principal is not at an optimum"]


@pytest.mark.parametrize(
    "game", [SystemicRisk(dt=0.2), EmissionsTax(dt=0.2), Contract(dt=0.2, gamma=0.5), Epidemic(dt=2.0)]
)
def test_a_run_cut_to_three_steps_fails_on_its_own_evidence(game, caplog):
    solution = smfg.solve(game, steps=3, N=256)
    assert solution.status == "not_converged"
    assert any("not at an optimum" in failure for failure in solution.certificate.failures)
    assert "Not converged" in caplog.text


def test_the_penalty_on_the_tax_game_is_flagged_although_its_residual_is_small():
    summary = smfg.solve(EmissionsTax(dt=0.2), solver="penalty", nu=10, N=128, steps=300).summary()
    assert summary["terminal_residual"] < 0.1
    assert summary["cost_error"] < -1
    assert summary["policy_error"] > 0.1
    assert "not in equilibrium" in summary["failures"][0]


@pytest.mark.slow
def test_too_few_knots_are_found_out():
    class Seasonal(EmissionsTax):
        def principal_running_cost(self, t, x, alpha, mu, lam):
            return super().principal_running_cost(t, x, alpha, mu, lam) + torch.sin(7 * t) * lam / 2

    assert smfg.solve(Seasonal(dt=0.05), knots=4, N=256).status == "not_converged"


def test_a_right_policy_is_stationary_although_the_last_move_downhill_is_lost_in_the_agents_error():
    game = trained(SystemicRisk(dt=0.5, rho=0.3), N=32, seed=1, steps=70)
    solution = smfg.Solution.from_game(game)
    assert solution.curves["policy_0"] == pytest.approx(solution.exact_curves["policy_0"], abs=0.005)
    assert solution._answer.stationarity().value < 0.01


class Measured(Answer):
    """An answer that no solver made: only its measurements."""

    game, settings, cut_short, queries = Contract(), Settings(), False, None

    def __init__(self, gain=0.0, distance=0.0, shortfall=0.0):
        self.gain, self.distance = Estimate(gain, 0), Estimate(distance, 0)
        self.score = Score(Estimate(1, 0), 1, Estimate(shortfall, 0), 0, 10, {}, np.zeros(1), None)

    def exploitability(self):
        return self.gain

    def stationarity(self):
        return self.distance

    def unregulated_curves(self):
        return {}

    def advice(self, check):
        return check

    def verdict(self):
        evidence = Evidence(self, self.game, None, False, 0.0)
        evidence.deviation = self.gain, ""
        return certify(evidence)


@pytest.mark.parametrize(
    ("measurement", "failure"),
    [
        ({"gain": 0.006}, "not in equilibrium"),
        ({"gain": np.nan}, "not in equilibrium"),
        ({"distance": 0.021}, "not at an optimum"),
        ({"distance": np.nan}, "could not be checked"),
        ({"distance": np.inf}, "plateau"),
        ({"shortfall": 0.011}, "would refuse"),
    ],
)
def test_the_verdict_needs_only_measurements_and_each_can_fail_it(measurement, failure):
    assert Measured(gain=0.004, distance=0.019, shortfall=0.009).verdict().passed
    (found,) = Measured(**measurement).verdict().failures
    assert failure in found
