"""Finite games that defeat a local search, against answers from independent programs."""

import pytest
import torch
from cases.braess_toll import BraessToll
from cases.cold_crowd import ColdCrowd
from cases.cyber_subsidy import CyberSubsidy
from cases.ring import ring
from cases.s_shaped_effort import SShapedEffort
from cases.seird_contacts import SeirdContacts
from cases.two_doors import TwoDoors
from cases.unweighted_controls import UnweightedControls
from core_helpers import prepared

import stackelberg_mfg as smfg
from stackelberg_mfg.checks import ignores_weights
from stackelberg_mfg.models import EmissionsTax, Epidemic


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def job_search(effort):
    """`UnweightedControls`, with another way to write the average effort."""

    class Search(UnweightedControls):
        def rates(self, t, x, alpha, mu, lam):
            hiring = alpha[..., 0] / (1 + self.crowding * effort(mu))
            return {("searching", "employed"): hiring, ("employed", "searching"): self.layoffs}

    return Search


@pytest.mark.parametrize(
    ("game", "rule", "cost"),
    [
        (SShapedEffort, 1.0, 2.88660),
        (job_search(lambda mu: mu.average(mu.controls)[..., 0]), 0.5, 0.80221),
        slow(TwoDoors, 0.0, 2 / 3),
        slow(ColdCrowd, 0.2, 6.89288),
        slow(ring(100), 0.5, 0.83930),
        slow(ring(1000), 0.5, 0.95059),
        slow(BraessToll, None, 7.80347),
        slow(CyberSubsidy, None, 4.5132),
        slow(SeirdContacts, None, 8.36338),
    ],
)
def test_the_stated_answer(game, rule, cost):
    solution = smfg.solve(game()) if rule is None else smfg.solve_equilibrium(game(), rule)
    assert solution.status == "converged", solution.certificate.failures
    assert solution.principal_cost == pytest.approx(cost, rel=1e-3 if rule is None else 2e-5)


def test_a_local_solver_is_shown_the_gain_in_another_valley():
    solution = smfg.solve_equilibrium(TwoDoors(), 0.0, solver="lagrangian")
    _, left, right = solution.final_state
    paid, best = left**2 + 2 * right**2, min(left, 2 * right)
    assert solution.certificate.exploitability == pytest.approx(paid - best, abs=1e-4)
    assert solution.status == "not_converged"


@pytest.mark.parametrize("solver", ["bellman", "lagrangian"])
@pytest.mark.parametrize(
    "effort",
    [
        lambda mu: mu.controls.mean(-2),
        lambda mu: mu.controls.square().sum(-2),
        lambda mu: mu.states.mean(-2, keepdim=True)[..., 0],
        lambda mu: (mu.controls[..., 0] * (1 + 0 * mu.mean[..., 0, :])).mean(-1, keepdim=True),
    ],
)
def test_a_plain_mean_over_states_is_refused(effort, solver):
    with pytest.raises(smfg.InputError, match=r"Search\.rates takes a plain mean.*mu\.control_mean"):
        prepared(job_search(effort)(), 0.5, solver=solver)


@pytest.mark.parametrize(
    "effort",
    [
        lambda mu: mu.controls[..., 0, :] + mu.controls[..., 1, :],
        lambda mu: mu.controls[..., -2, :] * mu.weights[..., -1, :],
        lambda mu: mu.mean @ mu.controls,
        lambda mu: mu.controls[..., 0],
    ],
)
def test_indices_and_weighted_means_are_let_through(effort):
    game = job_search(lambda mu: effort(mu).reshape(*mu.mean.shape[:-2], -1))()
    assert prepared(game, 0.5).solver.step == 0


@pytest.mark.parametrize(
    ("cost", "right"),
    [
        (lambda x, mu: torch.exp(-((x - mu.states.mT) ** 2)).mean(-1), False),
        (lambda x, mu: torch.relu(x - mu.states.mT - 2).mean(-1), False),
        (lambda x, mu: mu.expect(lambda y: (y - y.mean(-2, keepdim=True)) ** 2), False),
        (lambda x, mu: (torch.exp(-((x - mu.states.mT) ** 2)) * mu.weights.mT).sum(-1), True),
        (lambda x, mu: mu.variance + mu.share_below(1.0), True),
    ],
)
def test_only_the_grid_refuses_a_plain_mean_over_particles(cost, right):
    game = type("Mine", (EmissionsTax,), {"principal_terminal_cost": lambda _, x, mu, lam: cost(x, mu)})(
        dt=0.5
    )
    assert (ignores_weights(prepared(game, solver="lagrangian", N=8)) is None) == right
    if not right:
        with pytest.raises(smfg.InputError, match=r"principal_terminal_cost treats.*solver=lagrangian"):
            prepared(game, solver="bellman")


def test_a_scan_of_controls_still_refuses_a_wrong_minimiser():
    game = type("Mine", (EmissionsTax,), {"minimiser": lambda s, t, x, p, mu, lam: p})
    with pytest.raises(smfg.InputError, match="does not minimise"):
        prepared(game(), solver="bellman")


class ListedEpidemic(Epidemic):
    def rates(self, t, x, alpha, mu, lam):
        infection = alpha[..., :1, 0] * self.beta * lam[..., :1, 1] * mu.mean[..., 1]
        return smfg.Jumps([0, 1], [1, 2], torch.cat([infection, 0 * infection + self.recovery], -1))


@pytest.mark.parametrize("solver", ["bellman", "lagrangian"])
def test_a_list_of_jumps_gives_the_law_of_the_euler_scheme(solver):
    game = ListedEpidemic(dt=3.0, payment=False)
    solution, (s, i, r) = smfg.solve_equilibrium(game, (0.8, 0.9), solver=solver), (0.9, 0.1, 0.0)
    for contact in solution.control(solution.curves["t"], "S")[:, 0]:
        new = 3 * s * contact * 0.25 * 0.9 * i
        s, i, r = s - new, 0.7 * i + new, r + 0.3 * i
    assert solution.status == "converged"
    assert solution.summary()["final_state"] == pytest.approx([s, i, r], abs=1e-5)


def test_a_rate_that_grows_too_high_is_refused_by_dynamic_programming():
    class Rush(UnweightedControls):
        def rates(self, t, x, alpha, mu, lam):
            return {("searching", "employed"): alpha[..., 0], ("employed", "searching"): 2.2 * t[..., 0]}

    with pytest.raises(smfg.InputError, match=r"'employed' is left at rate .* dt = 0\.05 would work"):
        smfg.solve_equilibrium(Rush(), 0.5)


@pytest.mark.parametrize("game", [Epidemic(dt=3.0, payment=False), slow(EmissionsTax(dt=0.25))])
def test_networks_and_tables_agree_on_a_constant_policy(game):
    tables, networks = (smfg.solve(game, policy="constant", solver=s) for s in ("bellman", "lagrangian"))
    assert tables.status == networks.status == "converged"
    assert (networks.policy([0, game.T]) == networks.policy(game.dt)).all()
    assert networks.policy(0) == pytest.approx(tables.policy(0), abs=0.003)
    assert networks.final_state == pytest.approx(tables.final_state, abs=0.003)
