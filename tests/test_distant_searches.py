"""Where no grid applies: other equilibria, other valleys, and deviations far from the answer."""

import numpy as np
import pytest
from core_helpers import affine_strategy, trained
from distant_games import (
    Appointment,
    Breakthrough,
    FarPrize,
    Herd,
    Kink,
    Mine,
    QuietHerd,
    Ridge,
    Tipping,
    TwoEfforts,
)
from scipy.optimize import brentq
from units_helpers import Change, in_other_units

import stackelberg_mfg as smfg
from stackelberg_mfg.certificate.tolerances import EXPLOITABILITY, MISSED_GAIN
from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.models import Contract, EmissionsTax, Epidemic, SystemicRisk

slow = pytest.mark.slow


def answer(game, rule=None, **settings):
    return trained(game, rule, **{"N": 256} | settings).solver.answer()


def costs(equilibria):
    return sorted(one.principal_cost for one in equilibria.found)


def test_a_herd_has_three_equilibria_and_the_middle_one_is_unstable():
    herd = answer(Herd(dt=0.2), 0.0).equilibria()
    side = brentq(lambda m: m - 4 * np.tanh(m), 1, 5)
    assert costs(herd) == pytest.approx([-side, 0, side], abs=0.03)
    assert [one.stable for one in herd.found] == [False, True, True]
    assert herd.found[0].amplification == pytest.approx(4, rel=0.05)


def test_distant_equilibria_are_found_beside_a_stable_one_in_any_units():
    change = Change((1e3, 1e-3), (0.0, 1.0), (1e6, 1e4), (0.0, 1e-5))
    herd = answer(in_other_units(QuietHerd(dt=0.2), change), 0.0).equilibria()
    assert herd.found[0].stable
    assert np.array(costs(herd))[[0, -1]] / 1e-5 == pytest.approx([-5, 5], abs=0.03)
    assert abs(herd.found[1].curves["mean_state_0"] - 1e3).max() < 5e-3


@slow
def test_they_are_found_under_common_noise():
    herd = answer(QuietHerd(dt=0.2, rho=0.3, x0=[0.0] * 3), 0.0, N=32, populations=32, steps=12).equilibria()
    assert costs(herd) == pytest.approx([-5, 0, 5], abs=0.03)


@slow
def test_an_agents_local_optimum_is_not_taken_for_another_equilibrium():
    assert len(answer(FarPrize(dt=0.2, prize=3.0), 0.0).equilibria().found) == 1


def test_a_distant_valley_is_found_and_its_policy_returned():
    valleys = answer(Tipping(dt=0.2)).valleys()
    best, own = valleys.optima
    assert own.principal_cost == pytest.approx(0, abs=0.01)
    assert valleys.missed == pytest.approx(-best.principal_cost, abs=0.05)
    assert best.principal_cost < -2.4
    assert answer(Tipping(dt=0.2), best.policy).score.principal_cost.value == pytest.approx(
        best.principal_cost, abs=0.03
    )


@slow
def test_auto_goes_on_from_the_better_valley():
    solution = smfg.solve(Tipping(dt=0.1))
    assert solution.status == "converged"
    assert solution.principal_cost < -2.4


def test_a_distant_incentive_is_found():
    effort = np.linspace(0, 6, 6001)
    best = (effort**2 / 2 - 0.3 * effort - 14 / (1 + np.exp(-6 * (effort - 3.5)))).min()
    valleys = answer(Breakthrough(dt=0.2)).valleys()
    assert valleys.optima[0].principal_cost == pytest.approx(best, abs=0.02)
    assert valleys.missed / valleys.gain > 0.9


@pytest.mark.parametrize(
    ("game", "settings"),
    [
        (SystemicRisk(dt=0.25, a=[1.0, 0.5, 2.0]), {"steps": 20}),
        (Contract(dt=0.1, gamma=0.5), {}),
        (Epidemic(dt=2.0), {}),
        pytest.param(
            SystemicRisk(dt=0.1, rho=0.3),
            {"N": 32, "populations": 16, "steps": 20, "policy": "t_mu"},
            marks=slow,
        ),
        pytest.param(EmissionsTax(dt=0.1), {"policy": "constant", "steps": 20}, marks=slow),
        pytest.param(Contract(dt=0.1), {"solver": "lagrangian", "network": "lstm", "steps": 20}, marks=slow),
    ],
)
def test_nothing_is_found_in_a_built_in_game(game, settings):
    found = answer(game, **settings)
    (own,), valleys = found.equilibria().found, found.valleys()
    assert own.stable is not False
    assert valleys is None or (len(valleys.optima) == 1 and valleys.missed <= MISSED_GAIN * valleys.gain)


def gain_from_no_control(game):
    """Against a policy of zero, for agents who do nothing."""
    nothing, engine = np.zeros((game.time_steps, game.state_dim)), game.engine()
    strategy = affine_strategy(game, nothing, nothing, 0.0)
    return engine.exploitability(strategy, Architecture("feedforward", "t", 12, 17), Size(1024), 0, 1.0).value


@pytest.mark.parametrize("m", [3, 10])
def test_a_far_prize_is_found_in_any_direction(m):
    assert 5.5 < answer(FarPrize(x0=[0.0] * m), 0.0, steps=8).exploitability().value < 6.5


def test_so_is_one_that_is_earned_on_the_way():
    assert gain_from_no_control(Mine()) > 3


class PaidAppointment(Appointment):
    payment, rho = True, 0.0

    def principal_terminal_cost(self, x, mu, lam):
        return 0 * x


@pytest.mark.parametrize(
    ("game", "settings"),
    [
        (Appointment(), {"N": 32, "populations": 16}),
        pytest.param(Appointment(moves=1.0), {"N": 32, "populations": 16}, marks=slow),
        pytest.param(PaidAppointment(), {"N": 128, "solver": "lagrangian", "network": "lstm"}, marks=slow),
    ],
)
def test_a_prize_that_no_straight_way_passes_is_found_with_a_guide_from_the_grid(game, settings):
    """To one agent the game is one without common noise or payment, whose value dynamic programming gives."""
    solution = smfg.Solution.from_game(trained(game, 0.0, steps=8, **settings))
    alone = Appointment(rho=0.0, sigma=game.sigma * (1 - game.moves * game.rho**2) ** 0.5)
    best = smfg.solve_equilibrium(alone, 0.0, solver="bellman").curves["mean_value"][0]
    # Those who ignore the prize have the value x² / 2(1 + T − t), and pay for each shock.
    ignoring = alone.x0_std**2 / 4 + sum(alone.sigma**2 * 0.1 / (2 + 0.2 * n) for n in range(10))
    with solution._examined() as evidence:
        assert evidence.deviation[0].value == pytest.approx(ignoring - best, rel=0.04)


@pytest.mark.parametrize("game", [Ridge(), pytest.param(Kink(), marks=slow)])
def test_a_direction_that_fixed_features_miss_is_learned(game):
    found = answer(game, 0.0, N=512, steps=8)
    assert found.exploitability().value > 10 * EXPLOITABILITY * found.score.control_benefit


def test_a_recommended_control_that_is_only_locally_best_is_found_out():
    found, alpha = answer(TwoEfforts(dt=0.25)), np.linspace(0, 12, 12001)
    # The contract sets p = −1, and recommends an effort of 1.
    hamiltonian = -alpha + alpha**2 / 2 - 40 * np.exp(-4 * (alpha - 9) ** 2)
    assert found.exploitability().value == pytest.approx(-0.5 - hamiltonian.min(), rel=0.02)
    assert "scan" in found.deviation_width
