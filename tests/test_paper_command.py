import signal
from pathlib import Path

import pytest
from report_samples import ParsedPage, read_rows, sample_curves, write_job

from stackelberg_mfg.errors import DivergenceError
from stackelberg_mfg.reporting import progress
from stackelberg_mfg.reporting.jobs import read_job
from stackelberg_mfg.runs.config.keys import job_for
from stackelberg_mfg.runs.sweeps.named_runs import run_named
from stackelberg_mfg.studies import paper

TINY = ["dt=0.4", "N=32", "steps=3"]
GRID = {"T": 2.0, "dt": 0.02, "sigma": 1.0}
CONTRACT = GRID | {"x0": 1.0, "k": 1.0, "a": 0.4, "beta1": 0.0, "beta2": 0.0, "gamma": 0.0}
BANKS = GRID | {"x0": 1.0, "a": 1.0, "c": 1.0, "epsilon": 1.0, "lambda_aim": 0.5, "D": -0.001}
# From the tables of the paper's section 5. It gives no parameters for three dimensions.
PUBLISHED = {
    "contract_variance": CONTRACT | {"gamma": 0.5},
    "contract_mean_state": CONTRACT | {"beta1": 0.25},
    "contract_mean_control": CONTRACT | {"beta2": 0.5},
    "systemic_risk_gamma0": BANKS | {"gamma": 0},
    "systemic_risk_gamma10": BANKS | {"gamma": 10},
    "systemic_risk_3d_gamma0": {"gamma": 0, "weights": [1, 1, 1]},
    "systemic_risk_3d_gamma50": {"gamma": 50, "weights": [1, 1, 1]},
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_every_method_solves_the_published_game(name):
    (experiment,) = (experiment for experiment in paper.EXPERIMENTS if experiment.name == name)
    jobs = {method: job_for(overrides) for method, overrides in experiment.methods.items()}
    penalties = {"penalty": "penalty", "improved": "penalty"}
    solvers = penalties | {"default": "auto"}
    if "contract" in name:
        solvers = penalties | {"lagrangian": "lagrangian", "explicit": "explicit_payment"}
    assert {method: job.settings.solver for method, job in jobs.items()} == solvers
    assert all(job.parameters == jobs["penalty"].parameters for job in jobs.values())
    assert {key: jobs["penalty"].parameters[key] for key in PUBLISHED[name]} == PUBLISHED[name]
    for method in penalties:
        settings = jobs[method].settings
        assert (settings.network == "lstm") == (name == "contract_mean_state")
        assert settings.gauss_newton == settings.penalty_curvature == (method == "improved")


def test_every_preset_is_run():
    presets = (Path(__file__).parents[1] / "conf" / "experiment").glob("paper_*.yaml")
    used = {line for overrides in paper.PLAN.values() for line in overrides if "=paper_" in line}
    assert used == {f"experiment={path.stem}" for path in presets}


@pytest.mark.parametrize(
    ("command", "override", "cause"),
    [
        ("paper", "solver=penalty", "sets solver itself"),
        ("paper", "stpes=3", "steps"),
        ("paper", "beta1=0.1", "beta1"),
        ("study", "nu=3", "sets nu itself"),
        ("study", "gamma=3", "sets gamma itself"),
    ],
)
def test_bad_overrides_are_refused_before_anything_runs(smfg, tmp_path, command, override, cause):
    result = smfg(command, "out", override)
    assert result.code == 2 and cause in result.err
    assert not (tmp_path / "out").exists()


@pytest.mark.usefixtures("no_overview")
@pytest.mark.slow
def test_a_stopped_batch_continues_and_keeps_its_settings(tmp_path, monkeypatch):
    plan = {name: ["model=systemic_risk", "solver=penalty"] for name in ("first", "second")}
    advance, steps = progress.advance, []

    def stop_in_the_second_run(*arguments):
        steps.append(advance(*arguments))
        if len(steps) == 4:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr("stackelberg_mfg.runs.jobs.train_job.advance", stop_in_the_second_run)
    with pytest.raises(BaseException, match="Continue with: smfg paper"):
        run_named("paper", tmp_path, TINY, plan)
    assert read_job(tmp_path / "paper-runs" / "second", "second").status == "interrupted"

    jobs = run_named("paper", tmp_path, TINY, plan)
    assert len(steps) == 6
    assert jobs["second"].number("principal_cost") == jobs["first"].number("principal_cost") > 0
    with pytest.raises(ValueError, match="other settings"):
        run_named("paper", tmp_path, [*TINY, "seed=1"], plan)
    with pytest.raises(ValueError, match="another command"):
        run_named("study", tmp_path, TINY, plan)


def test_a_diverged_run_is_reported_with_the_others_and_fails_the_command(tmp_path):
    for name in paper.PLAN:
        status = "failed" if name == "contract_variance-penalty" else "converged"
        write_job(tmp_path / name, {}, sample_curves(), status=status, effort_error=0.125)
    jobs = {name: read_job(tmp_path / name, name) for name in paper.PLAN}
    with pytest.raises(DivergenceError, match="contract_variance-penalty diverged"):
        paper.run_paper(tmp_path, [], lambda plan, fixed: jobs)
    header, _, *rows = (line.split(" | ") for line in (tmp_path / "table.md").read_text("utf-8").splitlines())
    assert [row[header.index("error")] for row in rows] == ["–", *["0.12"] * 11, *["0.002"] * 12]


@pytest.mark.slow
def test_the_whole_paper_in_small(smfg, tmp_path):
    first = smfg("paper", "out", *TINY)
    assert first.code == 0, first.err
    rows = read_rows(tmp_path / "out" / "results.csv")
    assert len(rows) == 24 and all(row["exact_principal_cost"] and row["steps_done"] == "3" for row in rows)
    assert len(ParsedPage(tmp_path / "out" / "report.html").sources) == 2 + 24
    # Training times are in the table, so it would differ had anything run again.
    assert smfg("paper", "out", *TINY).out == first.out
