"""The benchmark's bookkeeping and verdicts, on made-up measurements. Nothing here is timed."""

import json
import sys
from importlib import import_module
from pathlib import Path

import pytest
import torch


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent / "benchmarks")
    return import_module


@pytest.fixture
def run(load, monkeypatch, tmp_path):
    """Runs the benchmark with the default solver's rows changed, and gives (exit code, cases, verdict)."""

    def run_with(*options, **changes):
        measured, typical = [], {"train_seconds": 2.0, "error": 0.0015, "optimum_from_aim": 0.078}

        def measure(case, *_):
            measured.append(case.key)
            row = {"name": case.name, "seed": case.seed, "wall_seconds": 9.0, "status": "converged"}
            if case.name == "baseline":
                return row | {"train_seconds": 100.0, "error": 0.03}
            return row | typical | (changes if case.seed else {})

        monkeypatch.setattr(load("measure"), "measure", measure)
        monkeypatch.setattr("compileall.compile_dir", lambda *_, **__: None)
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
        parts = ["--parts", "baseline", "default", "--seeds", "0", "1", "--opponent-seeds", "0"]
        code = load("run").main(["--folder", str(tmp_path), *parts, *options])
        lines = (tmp_path / "results.md").read_text(encoding="utf-8").splitlines()
        return code, measured, next(line for line in lines if line.startswith("| Default training"))

    return run_with


@pytest.mark.parametrize("fault", [{"train_seconds": 3.5}, {"error": 0.003}, {"status": "not_converged"}])
def test_one_bad_seed_misses_the_target(run, fault):
    assert run(**fault)[2].endswith("| **no** |")


def test_only_failed_cases_are_measured_again(run, tmp_path):
    code, measured, verdict = run(failure="exit code 1")
    assert (code, measured) == (1, ["baseline-seed0", "default-seed0", "default-seed1"])
    assert "failed" in verdict
    code, measured, verdict = run()
    assert (code, measured) == (0, ["default-seed1"])
    assert "50.0 times as fast" in verdict
    assert verdict.endswith("| yes |")
    with pytest.raises(SystemExit, match="another --folder"):
        run("--threads", "2")
    assert len(json.loads((tmp_path / "results.json").read_text())["measurements"]) == 3


@pytest.mark.parametrize(
    ("name", "judge", "good", "faults"),
    [
        ("sweep_job", "sweep_job", {"job_seconds": 4, "error": 0.001}, {"job_seconds": 6, "error": 0.003}),
        (
            "m30",
            "thirty_against_release",
            {"train_seconds": 4, "peak_mb": 4, "error": 0.004},
            {"train_seconds": 6, "peak_mb": 6, "error": 0.005},
        ),
        (
            "concave",
            "concave",
            {"train_seconds": 2, "wall_seconds": 5, "cost": -5.753},
            {"train_seconds": 3, "cost": -5.7},
        ),
        (
            "rare",
            "rare_defaults",
            {"wall_seconds": 9, "cost": 1, "exact_cost": 1.02},
            {"wall_seconds": 11, "cost_stderr": 0.03, "exact_cost": 1.1},
        ),
    ],
)
def test_each_part_of_a_target_against_the_release_can_be_missed(load, name, judge, good, faults):
    ours = {"name": name, "status": "converged", "cost_stderr": 0.01} | good
    theirs = ours | dict.fromkeys(["job_seconds", "train_seconds", "wall_seconds", "peak_mb"], 10)

    def met(**changes):
        results = load("targets").Results([ours | changes, theirs | {"name": f"release_{name}"}])
        return getattr(results, judge)()[1]

    assert met()
    assert not any(met(**{key: value}) for key, value in (faults | {"status": "not_converged"}).items())


def test_the_release_runs_from_its_own_folder_and_on_the_opponents_seeds(load, monkeypatch, tmp_path):
    for part in ("src/stackelberg_mfg", "conf"):
        (tmp_path / part).mkdir(parents=True)
        (tmp_path / part / "__init__.py").write_text("old = True")
    (tmp_path / "train.py").write_text("from stackelberg_mfg import old")
    measure = load("measure")
    monkeypatch.setattr(measure, "TRAIN", str(tmp_path / "train.py"))
    monkeypatch.setattr(measure, "_read_run", lambda folder: {})
    load("release").set_up(tmp_path / measure.RELEASE, tmp_path)
    plan = load("timed_cases").plan(["rare"], [0, 1], [0], smoke=False)
    failed = {case.key: "failure" in measure.measure(case, sys.executable, tmp_path, 1) for case in plan}
    assert failed == {"rare-seed0": True, "release_rare-seed0": False, "rare-seed1": True}


def test_arithmetic_is_counted_forwards_and_backwards(load):
    x, weight = torch.ones(2, 5, 3), torch.ones(3, 4, requires_grad=True)
    with load("probes").Arithmetic() as counted:
        (x @ weight).sigmoid().sum().backward()
        with torch.inference_mode():
            x @ weight
    assert counted.work == {
        ("matmul flops", torch.float32): 3 * 2 * 10 * 3 * 4,
        ("sigmoid", torch.float32): 40,
    }


def test_runs_side_by_side_start_together_and_choose_their_own_threads(load, monkeypatch, tmp_path):
    """Each stand-in for a run waits until it has seen the other."""
    (tmp_path / "train.py").write_text(
        "import os, pathlib, sys, time\n"
        "assert 'OMP_NUM_THREADS' not in os.environ and 'threads' not in str(sys.argv[1:])\n"
        "pathlib.Path(sys.argv[-1][-4:]).mkdir()\n"
        "for _ in range(6000):\n"
        "    if os.path.exists('run0') and os.path.exists('run1'): sys.exit()\n"
        "    time.sleep(0.01)\n"
        "sys.exit(1)"
    )
    measure = load("measure")
    monkeypatch.setattr(measure, "TRAIN", str(tmp_path / "train.py"))
    monkeypatch.setattr(measure, "_read_run", lambda folder: {})
    alone, together = load("timed_cases").plan(["sharing"], [0], [0], smoke=False)
    assert "failure" not in measure.measure(together, sys.executable, tmp_path, threads=2)
    for seconds, met in ((23.0, True), (24.0, False)):
        rows = [{"name": alone.name, "wall_seconds": 10.0}, {"name": together.name, "wall_seconds": seconds}]
        assert load("targets").Results(rows).sharing()[1] is met
