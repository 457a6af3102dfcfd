"""Sweeps in one process: planning, failing jobs, stopping and resuming."""

import csv
import json
import re
import signal
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest
from report_samples import ParsedPage, read_rows
from run_helpers import OWN_GAME, TINY, contents, result_of, summary_of

from stackelberg_mfg.runs.jobs import train_job
from stackelberg_mfg.runs.jobs.single_run import run_overrides
from stackelberg_mfg.runs.sweeps import sweep
from stackelberg_mfg.runs.sweeps.launch import launcher_name

pytestmark = pytest.mark.usefixtures("no_overview", "no_sweep_figures")

SWEEP = ["train", "-m", *TINY, "hydra.sweep.dir=sweep"]


def statuses():
    with Path("sweep/results.csv").open(encoding="utf-8-sig") as file:
        return [row["status"] for row in csv.DictReader(file)]


@pytest.fixture
def plan_only(monkeypatch):
    """Records which launcher was asked to run which jobs, and runs none."""
    launches = []

    def record(config, folder, names, trust, threads):
        launches.append((launcher_name(config), names))
        return {}

    monkeypatch.setattr(sweep, "launch", record)
    monkeypatch.setattr(sweep, "print_report", lambda folder: None)
    return launches


def test_a_failing_job_keeps_its_traceback_and_the_rest_run(smfg):
    Path("game.py").write_text(OWN_GAME)
    result = smfg(*SWEEP, "model=game.py", "aim=-1,1", "T=1.2,1")
    assert result.code == 1
    assert [summary_of(f"sweep/{job}")["status"] for job in range(4)] == [*3 * ["failed"], "not_converged"]
    assert sorted(statuses()) == [*3 * ["failed"], "not_converged"]
    assert 'raise KeyError("a slip in the game")' in Path("sweep/1/error.log").read_text()
    assert "job 2 (aim=1 T=1.2) failed: dt must divide T" in result.err
    assert "3 of 4 jobs failed" in result.err
    assert "not_converged" in result.out
    assert "--trust" in smfg("resume", "sweep").err


def test_a_swept_key_that_nothing_reads_draws_one_notice(smfg):
    Path("game.py").write_text(OWN_GAME.replace("    aim:", "    spare: float = 0.0\n    aim:"))
    result = smfg(*SWEEP, "model=game.py", "solver=lagrangian,penalty", "spare=0,1", "depth=2")
    expected = [
        "spare has no effect on the answer: no equation reads it.",
        "In jobs 0, 1: depth has no effect on the answer: only solver=penalty reads it.",
    ]
    assert result.code == 0
    assert re.findall("Notice: (.*)", result.out) == expected
    assert set(expected) <= set(ParsedPage(Path("sweep/report.html")).texts)
    assert all("spare" in row["notices"] for row in read_rows(Path("sweep/results.csv")))


def test_a_sweep_is_not_finished_with_another_game(smfg):
    Path("game.py").write_text(OWN_GAME)
    assert smfg(*SWEEP, "model=game.py", "aim=1,-1").code == 1
    # Under another name, because this process has imported the first.
    Path("edited.py").write_text(OWN_GAME.replace("alpha + self", "2 * alpha + self"))
    Path("sweep/sweep.json").write_text(
        Path("sweep/sweep.json").read_text().replace("game.py:", "edited.py:")
    )
    result = smfg("resume", "sweep", "--trust")
    assert result.code == 2 and "changed since job 0 finished, in: drift" in result.err


def test_a_stopped_sweep_resumes_only_its_unfinished_jobs(smfg, monkeypatch):
    rows = []

    def stop_in_second_job(bar, row):
        rows.append(row)
        if len(rows) == 6:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(train_job, "advance", stop_in_second_job)
    result = smfg(*SWEEP, "seed=0,1,2")
    assert (result.code, summary_of("sweep/1")["status"]) == (143, "interrupted")
    assert "smfg resume sweep" in result.err
    assert [path.name for path in contents("sweep/2")] == ["job.json"]
    first = contents("sweep/0")

    Path("sweep/2/job.json").unlink()  # as if SIGKILL had come while the plan was being laid out
    assert smfg("resume", "sweep").code == 0
    assert len(rows) == 3 * 4
    assert contents("sweep/0") == first
    assert statuses() == 3 * ["not_converged"]
    run_overrides([*TINY, "seed=1"], Path("alone"))
    assert result_of("sweep/1") == result_of("alone")

    Path("sweep/report.html").unlink()
    assert smfg("report", "sweep").code == 0
    assert Path("sweep/report.html").exists()
    assert "never overwritten" in smfg(*SWEEP, "seed=5,6").err


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        (["nu=1,10,-1"], "nu must be positive, got -1. (In the job"),
        (["model=systemic_risk,emissions_tax", "gamma=1"], "not of model=emissions_tax"),
        (["model=epidemic,epidemc"], "Did you mean 'epidemic'"),
        (["seed=0,1", "hydra.sweep.subdir=same"], "the same folder"),
        (["seed=0,1", "hydra.sweep.subdir=../${seed}"], "must lie below"),
        (["seed=0,1", "hydra.sweep.subdir=~/${seed}"], "must lie below"),
        (["gamma=interval(0,1)"], "needs a sweeper"),
        (["seed=range(0)"], "no jobs"),
        (["seed=0,1", "shards=2", "hydra/launcher=joblib"], "shards and a parallel launcher"),
    ],
)
def test_every_job_is_checked_before_the_first_runs(smfg, typed, message):
    result = smfg(*SWEEP, *typed)
    assert result.code == 2
    assert message in result.err
    assert not Path("sweep").exists()


def test_an_experiment_file_can_hold_the_sweep(smfg, plan_only):
    Path("e.yaml").write_text(
        "hydra:\n  sweeper:\n    params:\n      ν: 1,10\n      dt: 1/2,1/4\nlogger: wandb"
    )
    assert "Add -m" in smfg("train", "experiment=e.yaml").err
    smfg(
        "train",
        "experiment=e.yaml",
        "-m",
        "hydra.sweep.dir=sweep",
        "hydra.sweep.subdir=nu${nu}-${hydra.job.num}",
    )
    assert plan_only == [("Basic", ["nu1-0", "nu1-1", "nu10-2", "nu10-3"])]
    job = json.loads(Path("sweep/nu10-3/job.json").read_text())
    assert job["overrides"] == {"nu": 10, "dt": 0.25, "experiment": "e.yaml"}
    assert job["wandb"]["group"].endswith("/sweep")


def test_hydras_resolvers_and_folder_names_work_as_in_hydra(smfg, plan_only):
    style = "hydra.job.config.override_dirname"
    smfg(
        *["train", "-m", "model.gamma=1,2", "seed=${hydra:job.num}", "x0=${hydra.job.num}"],
        *["logger=wandb", "wandb.name=${now:%f}", "hydra.sweep.dir=${now:%f}"],
        *[f"{style}.exclude_keys=[seed,model.x0,logger,wandb.name]", f"{style}.kv_sep=-"],
        "hydra.sweep.subdir=${hydra.job.override_dirname}/${hydra:job.num}_${now:%f}",
    )
    (folder,) = Path().iterdir()
    names = [f"gamma-1/0_{folder}", f"gamma-2/1_{folder}"]
    assert plan_only == [("Basic", names)]
    for number, name in enumerate(names):
        job = json.loads((folder / name / "job.json").read_text())
        assert job["settings"]["seed"] == job["parameters"]["x0"] == job["overrides"]["x0"] == number
        assert job["wandb"]["name"] == folder.name


def test_a_sweeps_folder_that_differs_among_its_jobs_draws_a_notice(smfg, plan_only):
    result = smfg("train", "-m", "seed=4,5", "hydra.sweep.dir=s${seed}-${hydra:job.num}")
    assert "all jobs go below s4-0" in result.err
    assert Path("s4-0/1/job.json").exists()


def test_a_launcher_in_a_swept_experiment_file_is_not_ignored(smfg, plan_only):
    for name in ("a", "b"):
        Path(f"{name}.yaml").write_text("defaults:\n  - override /hydra/launcher: joblib")
    assert "hydra.launcher" in smfg(*SWEEP, "experiment=a.yaml,precise").err
    smfg(*SWEEP, "experiment=a.yaml,b.yaml")
    assert plan_only == [("Joblib", ["0", "1"])]


def test_joining_a_ray_cluster_does_not_set_its_memory(smfg, plan_only, monkeypatch):
    ray = Mock(is_initialized=lambda: False)
    monkeypatch.setitem(sys.modules, "ray", ray)
    smfg(*SWEEP, "seed=0,1", "hydra/launcher=ray", "hydra.launcher.ray.init.address=auto")
    assert plan_only == [("Ray", ["0", "1"])]
    assert ray.init.call_args.kwargs.keys() == {"address", "logging_level"}


def test_a_strangers_sweep_is_never_evaluated(smfg, plan_only, monkeypatch):
    smfg(*SWEEP, "seed=0,1")
    monkeypatch.setenv("SECRET", "7")
    plan = Path("sweep/sweep.json").read_text()
    Path("sweep/sweep.json").write_text(plan.replace('"seed": 1', '"seed": "${oc.decode:${oc.env:SECRET}}"'))
    assert "seed must be a finite number, got '${" in smfg("resume", "sweep").err
    Path("sweep/sweep.json").write_text(plan.replace('"1": {', '"../outside": {'))
    assert "must lie below" in smfg("resume", "sweep").err
    assert not Path("outside").exists()


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        (["paper"], ("outputs/paper", [])),
        (["paper", "N=64", "dt=1/5"], ("outputs/paper", ["N=64", "dt=1/5"])),
        (["study", "runs/N=64", "N=64"], ("runs/N=64", ["N=64"])),
    ],
)
def test_the_folder_of_the_paper_and_the_studies_is_optional(smfg, monkeypatch, typed, expected):
    for function in ("paper.run_paper", "theorems.run_studies"):
        monkeypatch.setattr(
            f"stackelberg_mfg.studies.{function}", lambda folder, given, train: (str(folder), given)
        )
    assert smfg(*typed).out == f"{expected}\n"
