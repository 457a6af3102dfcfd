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
