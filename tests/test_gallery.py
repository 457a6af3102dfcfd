"""The gallery's games with default settings, against the answers of independent programs."""

import json

import numpy as np
import pytest
from run_helpers import ROOT

import stackelberg_mfg as smfg
from stackelberg_mfg.runs.config.keys import job_for
from stackelberg_mfg.storage.targets import class_name

ANSWERS = json.loads((ROOT / "tests/data/gallery.json").read_text(encoding="utf-8"))
GAMES = [name for name, answer in ANSWERS.items() if "principal_cost" in answer]
# The carbon tax with each parameter moved by up to a third.
MOVED = {
    "efficiency": 1.189,
    "renewable": 0.56,
    "season": 2.447,
    "theta": 0.904,
    "dirt": 1.002,
    "sigma_sun": 0.483,
    "sigma_emission": 0.198,
    "output0": 1.308,
    "emission0": 0.608,
    "k": 0.264,
    "fuel_price": 0.65,
    "price": 0.99,
    "impact": 0.453,
    "demand": 1.334,
    "swing": 0.377,
    "damage": 2.614,
    "revenue": 0.233,
    "shortage": 5.168,
    "tax_cost": 1.012,
    "fine_cost": 0.06,
}


def built_in(name):
    from stackelberg_mfg import models

    job = job_for([f"model={name}"])
    return getattr(models, class_name(job.target)), job.parameters


@pytest.mark.parametrize("name", GAMES)
def test_its_keys_and_defaults(name):
    game_class, configured = built_in(name)
    for values in (configured, game_class().parameter_values()):
        assert {key: values[key] for key in ANSWERS[name]["parameters"]} == ANSWERS[name]["parameters"]


@pytest.mark.slow
@pytest.mark.parametrize("name", GAMES)
def test_it_converges_to_the_reference(name):
    answer, solution = ANSWERS[name], smfg.solve(built_in(name)[0]())
    best = answer["principal_cost"]
    allowed = 0.01 * (answer["unregulated_cost"] - best) if "unregulated_cost" in answer else 0.003
    assert solution.status == "converged"
    assert solution.principal_cost == pytest.approx(best, abs=allowed)
    assert solution.principal_cost_stderr < allowed
    for key in {"mean_state", "mean_control"} & answer.keys():
        expected = np.array(answer[key])
        found = np.stack([solution.curves[f"{key}_{i}"] for i in range(expected.shape[1])], 1)
        assert found == pytest.approx(expected, abs=0.05 * np.abs(expected).max())


@pytest.mark.slow
def test_a_thin_population_is_not_taken_for_an_unstable_one():
    """Producers who crowd one another damp any disturbance, whatever the numbers."""
    solution = smfg.solve(built_in("carbon_tax")[0](**MOVED))
    assert solution.status == "converged"
    assert solution.equilibria[0].amplification < 0.8
