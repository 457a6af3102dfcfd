"""Default settings on games with no built-in exact solution, against the independent references."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from learning_games import ConcaveContract
from references import concave_contract, grid_bilevel, nested_epidemic, paid_tax

import stackelberg_mfg as smfg
from stackelberg_mfg.models import EmissionsTax, Epidemic

pytestmark = pytest.mark.slow
EXAMPLES = Path(__file__).parent.parent / "examples"


class PaidTax(EmissionsTax):
    payment = True
    closing = 1.5
    target = 0.4

    def terminal_cost(self, x, mu, lam):
        return self.closing / 2 * (x - self.target) ** 2


def relative_distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def assert_converged_to(solution, reference, relative):
    summary = solution.summary()
    assert solution.status == "converged", solution.certificate.failures
    margin = 3 * summary["principal_cost_stderr"] + relative * abs(reference.principal_cost)
    assert summary["principal_cost"] == pytest.approx(reference.principal_cost, abs=margin)


def run_example(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    solution = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")["solution"]
    assert (folder / f"{name}.png").stat().st_size > 0
    return solution


def test_tutorial(tmp_path, monkeypatch):
    solution = run_example("groundwater", tmp_path, monkeypatch)
    reference = grid_bilevel.solve(grid_bilevel.groundwater(**solution.game.parameter_values()))
    assert relative_distance(solution.curves["policy_0"], reference.policy) <= 0.02
    # With no margin but its own standard error, which must so cover the error of the equilibrium too.
    assert_converged_to(solution, reference, 0)
    assert solution.principal_cost_stderr < 2e-4


@pytest.mark.parametrize("r", [0.1, 0.25])
def test_concave_utility(r):
    game = ConcaveContract(beta2=0.5, r=r)
    solution, reference = smfg.solve(game), concave_contract.solve(**game.parameter_values())
    assert relative_distance(solution.curves["mean_control_0"], reference.mean_control) <= 0.02
    assert_converged_to(solution, reference, 0.005)


def test_epidemic_without_payment():
    game = Epidemic(payment=False)
    solution, reference = smfg.solve(game), nested_epidemic.solve(game.parameter_values())
    policy = np.column_stack([solution.curves["policy_0"], solution.curves["policy_1"]])
    assert np.sqrt(np.mean((policy - reference.policy) ** 2)) <= 0.01
    np.testing.assert_allclose(solution.curves["mean_state_1"], reference.infected, atol=0.002)
    assert_converged_to(solution, reference, 0.001)


def test_policy_payment_and_terminal_cost_together():
    game = PaidTax(kappa=0.2)
    solution, reference = smfg.solve(game), paid_tax.solve(game.parameter_values())
    assert relative_distance(solution.curves["policy_0"], reference.policy) <= 0.02
    assert relative_distance(solution.curves["mean_control_0"], reference.mean_control) <= 0.02
    assert_converged_to(solution, reference, 0.005)


def test_five_state_epidemic(tmp_path, monkeypatch):
    solution = run_example("five_state_epidemic", tmp_path, monkeypatch)
    assert solution.status == "converged", solution.certificate.failures
    np.testing.assert_allclose(sum(solution.curves[f"mean_state_{i}"] for i in range(5)), 1, atol=1e-5)
    assert solution.curves["mean_state_4"][-1] < solution.unregulated_curves["mean_state_4"][-1]
