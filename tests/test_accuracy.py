"""The accuracy that docs/accuracy.md promises, with default settings, against stored reference optima."""

import json
from pathlib import Path

import numpy as np
import pytest
from core_helpers import rms

import stackelberg_mfg as smfg
from stackelberg_mfg.models import Contract, EmissionsTax, Epidemic, SystemicRisk

REFERENCE = json.loads((Path(__file__).parent / "data" / "reference.json").read_text())


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("game", "name", "settings", "target"),
    [
        (SystemicRisk, "systemic_risk_gamma10", {}, 0.005),
        slow(EmissionsTax, "emissions_tax", {}, 0.010),
        slow(Epidemic, "epidemic", {}, 0.010),
        slow(SystemicRisk, "systemic_risk_gamma0", {}, 0.002),
        slow(SystemicRisk, "systemic_risk_gamma10", {"nu": 1}, 0.010),
        slow(SystemicRisk, "systemic_risk_gamma10", {"nu": 100}, 0.010),
        slow(SystemicRisk, "systemic_risk_gamma50", {}, 0.015),
        slow(SystemicRisk, "systemic_risk_3d_gamma0", {}, 0.002),
        slow(SystemicRisk, "systemic_risk_3d_gamma50", {}, 0.020),
        slow(SystemicRisk, "systemic_risk_common_noise", {}, 0.015),
        slow(SystemicRisk, "systemic_risk_gamma10", {"solver": "nested"}, 0.020),
        slow(EmissionsTax, "emissions_tax", {"solver": "nested"}, 0.020),
    ],
)
def test_policies(game, name, settings, target):
    reference = REFERENCE[name]
    solution = smfg.solve(game(**reference["parameters"]), **settings)
    policy, cost, stderr = (
        solution.policy(solution.curves["t"]),
        reference["principal_cost"],
        solution.principal_cost_stderr,
    )
    assert rms(policy, np.reshape(reference["policy"], policy.shape)) <= target
    allowed = 0.001 * cost if game is Epidemic else 3 * stderr + (0.005 * cost or 1e-4)
    assert solution.principal_cost == pytest.approx(cost, abs=allowed)
    assert stderr <= 0.015 * cost or cost == 0
    assert solution.status == "converged", solution.certificate.failures


@pytest.mark.parametrize(
    ("name", "settings", "effort_target", "cost_target"),
    [
        ("contract_variance", {}, 0.005, 0.005),
        slow("contract_mean_state", {}, 0.005, 0.005),
        slow("contract_mean_control", {}, 0.005, 0.005),
        slow("contract_mean_control", {"solver": "lagrangian"}, 0.02, 0.01),
        slow("contract_mean_state", {"solver": "lagrangian", "network": "lstm"}, 0.02, 0.01),
        slow("contract_variance", {"solver": "lagrangian", "network": "lstm"}, 0.03, 0.02),
    ],
)
def test_contracts(name, settings, effort_target, cost_target):
    reference = REFERENCE[name]
    solution = smfg.solve(Contract(**reference["parameters"]), **settings)
    effort = reference["mean_control"]
    assert rms(solution.curves["mean_control_0"], effort) <= effort_target * rms(effort, 0)
    assert solution.principal_cost == pytest.approx(reference["principal_cost"], rel=cost_target)
    assert solution.status == "converged", solution.certificate.failures
