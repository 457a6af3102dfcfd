"""Contracts: participation, learned and explicit payments, and causality."""

import numpy as np
import pytest
import torch
from core_helpers import prepared, shake, trained

import stackelberg_mfg as smfg
from stackelberg_mfg.engine.noise import Noise, Size
from stackelberg_mfg.exact import exact_solution
from stackelberg_mfg.models import Contract, SystemicRisk


def realised_cost(solution, agents=40_000):
    """What agents pay under the payment that they get, from a plain simulation, and its standard error."""
    game, paths = solution.game, solution.simulate(agents, seed=5)
    costs = (
        game.k / 2 * (paths.controls[..., 0] ** 2).sum(0) * game.dt
        - game.utility(torch.tensor(paths.payment)).numpy()
    )
    return costs.mean(), costs.std() / agents**0.5


@pytest.mark.parametrize("solver", ["explicit_payment", "lagrangian"])
@pytest.mark.slow
def test_the_reservation_level_moves_the_cost_by_minus_kappa(solver):
    free, bound = (
        smfg.Solution.from_game(trained(Contract(dt=0.2, beta2=0.5, kappa=k), solver=solver, N=256))
        for k in (0, 0.7)
    )
    assert bound.principal_cost - free.principal_cost == pytest.approx(-0.7, abs=1e-3)
    assert bound.principal_cost == pytest.approx(exact_solution(bound.game).principal_cost, rel=1e-3)
    assert bound.curves["mean_value"][0] == pytest.approx(0.7, abs=0.01)
    assert bound.status == "converged"


def test_participation_holds_on_average_and_not_pointwise_when_the_start_is_random():
    solution = smfg.solve(Contract(dt=0.2, x0_std=1.0, kappa=-0.3), solver="lagrangian", N=512)
    cost, stderr = realised_cost(solution)
    assert cost == pytest.approx(-0.3, abs=4 * stderr)
    poor, rich = solution.value(0, [0.0, 2.0])
    assert poor > -0.3 + 1 > -0.3 - 1 > rich
    assert solution.principal_cost == pytest.approx(exact_solution(solution.game).principal_cost, rel=2e-3)


@pytest.mark.slow
def test_a_payment_of_the_final_state_reports_its_own_higher_cost():
    game = Contract(dt=0.2, beta1=0.25)
    final, path = (
        smfg.Solution.from_game(trained(game, solver="lagrangian", network=n, N=256))
        for n in ("feedforward", "lstm")
    )
    # Such a payment makes mean effort proportional to (1 + aΔt)^(dates left); the principal picks the factor.
    left = np.arange(10)
    shape, worth = (1 + 0.4 * 0.2) ** left, (1 + 0.65 * 0.2) ** left
    best = -((1 + 0.65 * 0.2) ** 10) - 0.2 * (shape @ worth) ** 2 / (shape @ shape) / 2
    assert final.principal_cost == pytest.approx(best, rel=1e-3)
    assert path.principal_cost == pytest.approx(exact_solution(game).principal_cost, rel=1e-3)
    assert final.principal_cost > path.principal_cost + 0.03


@pytest.mark.slow
def test_the_penalty_underpays_by_half_over_nu_and_the_summary_shows_it():
    game = trained(Contract(T=0.5, dt=0.125), solver="penalty", nu=2, N=128, steps=300, learning_rate=0.03)
    summary = smfg.Solution.from_game(game).summary()
    assert summary["participation_shortfall"] == pytest.approx(1 / 4, rel=0.1)
    gap = summary["principal_cost"] - summary["principal_cost_before_top_up"]
    assert gap == pytest.approx(summary["participation_shortfall"])
    assert summary["cost_error"] > -3 * summary["principal_cost_stderr"]
    assert summary["status"] == "not_converged"
    assert any("refuse" in failure for failure in summary["failures"])


class NoInverse(Contract):
    def utility(self, xi):
        return (1 - torch.exp(-0.2 * xi)) / 0.2


def test_a_utility_with_no_inverse_is_solved_with_a_learned_payment():
    solution = smfg.solve(NoInverse(T=0.5, dt=0.125), N=512)
    cost, stderr = realised_cost(solution)
    assert (solution.settings.solver, solution.status) == ("lagrangian", "converged")
    assert cost == pytest.approx(0, abs=4 * stderr)
    assert solution.principal_cost > exact_solution(Contract(T=0.5, dt=0.125)).principal_cost + 0.01


@pytest.mark.parametrize(
    ("game", "reason"), [(SystemicRisk(), "no payment"), (NoInverse(), "no inverse_utility")]
)
def test_the_explicit_payment_says_why_it_does_not_fit(game, reason):
    with pytest.raises(smfg.InputError, match=f"{reason}.*solver=lagrangian"):
        prepared(game, solver="explicit_payment")


@pytest.mark.parametrize("solver", ["lagrangian", "penalty", "explicit_payment"])
def test_the_lstm_reads_the_past_and_not_the_future(solver):
    game = shake(prepared(Contract(dt=0.2), solver=solver, network="lstm", N=32, precision=64), 0.3)
    engine, strategy = game.engine(), game.solver.final_strategy(Size(64))
    noise = engine.draw(Size(8), 0)
    own = noise.own.clone().requires_grad_()
    paths = engine.rollout(strategy, Noise(noise.initial, own, None)).paths
    (by_noise,) = torch.autograd.grad(paths.controls[5, 0, 0].sum(), own, retain_graph=True)
    (by_state,) = torch.autograd.grad(paths.states[5, 0, 0].sum(), own)
    assert not by_noise[5:].any()
    assert not by_noise[:, 0, 1:].any()
    # A control of the present state alone would be proportional to it in every past shock.
    ratios = (by_noise / by_state)[:5, 0, 0, 0]
    assert ratios.std() > 1e-4 * ratios.abs().mean()
