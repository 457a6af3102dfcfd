"""Sweeps by a sweeper plugin. Optuna's pins old libraries, so a stand-in makes the same calls to Hydra."""

import json
import math
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pytest
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.plugins.sweeper import Sweeper
from run_helpers import OWN_GAME

from stackelberg_mfg.runs.sweeps import sweeper_plugin
from stackelberg_mfg.storage.files import write_json

SEARCH = """
defaults:
  - override /hydra/sweeper: ends
model: game.py
hydra:
  mode: MULTIRUN
  sweep:
    dir: s
  sweeper:
    params:
      model.pull: interval(1, 2)
      N: choice(32, 64)
      solver: choice(nested, penalty)
"""


class Ends(Sweeper):
    """Tries the first value of every key, and then the last. Writes down what it believes it ran."""

    def __init__(self, params, direction):
        self.params = params

    def setup(self, *, hydra_context, task_function, config):
        self.launcher = Plugins.instance().instantiate_launcher(hydra_context, task_function, config)

    def sweep(self, arguments):
        searched, fixed = {}, {}
        lines = [*(f"{key}={value}" for key, value in self.params.items()), *arguments]
        for override in OverridesParser.create().parse_overrides(lines):
            key, value = override.get_key_element(), override.value()
            if override.is_sweep_override():
                searched[key] = [value.start, value.end] if override.is_interval_sweep() else value.list
            else:
                fixed[key] = override.get_value_element_as_str()
        trials = [
            {key: values[end] for key, values in searched.items() if key not in fixed} for end in (0, -1)
        ]
        lines = [[f"{key}={value}" for key, value in (trial | fixed).items()] for trial in trials]
        objectives = [result.return_value for result in self.launcher.launch(lines, initial_job_idx=0)]
        Path("believed.json").write_text(json.dumps([trials, objectives]))


@dataclass
class EndsConf:
    _target_: str = "hydra_plugins.ends.Ends"
    params: dict[str, Any] = field(default_factory=dict)
    direction: str = "minimize"


@pytest.fixture(autouse=True)
def search(smfg, monkeypatch):
    """Jobs do not train: their cost is their `pull`, and only those of solver=nested converge."""

    def execute(folder, *_, **__):
        job = json.loads((folder / "job.json").read_text())
        status = "converged" if job["settings"]["solver"] == "nested" else "not_converged"
        summary = {"status": status, "principal_cost": job["parameters"]["pull"]}
        write_json(folder / "summary.json", summary)
        return summary

    monkeypatch.setattr(Ends, "__module__", "hydra_plugins.ends")
    monkeypatch.setitem(sys.modules, "hydra_plugins.ends", sys.modules[__name__])
    monkeypatch.setattr(sweeper_plugin, "execute", execute)
    monkeypatch.setattr(sweeper_plugin, "print_report", lambda folder: None)
    Plugins.instance().register(Ends)
    ConfigStore.instance().store(group="hydra/sweeper", name="ends", node=EndsConf)
    Path("game.py").write_text(OWN_GAME)
    Path("search.yaml").write_text(SEARCH)


def test_each_trial_runs_what_the_sweeper_believes(smfg):
    result = smfg("train", "experiment=search.yaml", "N=128", "aim=choice(3,4)", "dt=1/4")
    assert result.code == 0, result.err
    trials, objectives = json.loads(Path("believed.json").read_text())
    assert trials == [{"pull": 1, "solver": "nested", "aim": 3}, {"pull": 2, "solver": "penalty", "aim": 4}]
    for number, trial in enumerate(trials):
        job = json.loads(Path(f"s/{number}/job.json").read_text())
        assert (job["parameters"] | job["settings"]).items() >= (trial | {"N": 128, "dt": 0.25}).items()
    assert objectives == [1, math.inf]
    assert result.out == "Best trial: s/0\n"


def test_a_trial_without_a_certificate_is_never_the_best(smfg):
    result = smfg("train", "experiment=search.yaml", "solver=penalty", "hydra.sweeper.direction=maximize")
    assert json.loads(Path("believed.json").read_text())[1] == [-math.inf, -math.inf]
    assert "No trial converged" in result.err


@pytest.mark.parametrize(
    ("typed", "message"),
    [("pul=interval(0,1)", "Did you mean 'pull'"), ("N=interval(32,64)", "N must be a whole number")],
)
def test_the_search_space_is_checked_before_the_first_trial(smfg, typed, message):
    result = smfg("train", "experiment=search.yaml", typed)
    assert result.code == 2 and message in result.err
    assert not Path("s").exists()
