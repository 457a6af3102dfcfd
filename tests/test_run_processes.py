"""Real processes: signals from outside, the three launchers, and shards."""

import io
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from run_helpers import ROOT, TINY, result_of, started, summary_of, wait_until

from stackelberg_mfg.runs.jobs.single_run import run_overrides

pytestmark = pytest.mark.slow

LONG = ["dt=0.5", "N=32", "solver=penalty", "penalty=geometric", "nu_every=20", "steps=200"]

DOOMED = """
import os, signal

from stackelberg_mfg.models import EmissionsTax


class Doomed(EmissionsTax):
    def validate(self):
        if self.damage == 1 and "SUBMITIT_EXECUTOR" in os.environ:
            os.kill(os.getpid(), signal.SIGKILL)
"""


def reference(tmp_path_factory, overrides):
    folder = tmp_path_factory.mktemp("reference")
    run_overrides(overrides, folder)
    return result_of(folder)


@pytest.fixture(scope="module")
def long_result(tmp_path_factory):
    return reference(tmp_path_factory, LONG)


def steps_saved(folder):
    metrics = folder / "metrics.csv"
    return len(metrics.read_text().splitlines()) - 1 if metrics.exists() else 0


def finish(*arguments, cwd):
    with started(*arguments, cwd=cwd) as process:
        out, err = process.communicate(timeout=600)
    assert process.returncode == 0, err
    return out, err


def test_the_script_runs_from_anywhere_and_prints_only_its_summary(tmp_path):
    command = [sys.executable, ROOT / "scripts/train.py", "model=systemic_risk", "gamma=10", *TINY]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.startswith("model ")
    assert all("steps" in line for line in done.stderr.splitlines() if line.strip())
    assert len(list(tmp_path.glob("outputs/*/*/summary.json"))) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["outputs"]


def test_a_run_survives_being_killed_again_and_again(smfg, tmp_path, long_result):
    run = tmp_path / "run"
    with started("train", *LONG, "checkpoint_seconds=0", "hydra.run.dir=run", cwd=tmp_path) as process:
        wait_until((run / "job.json").exists, process)
        process.kill()
    for number, code, steps in [
        (signal.SIGKILL, -9, 10),
        (signal.SIGTERM, 143, 40),
        (signal.SIGINT, 130, 70),
    ]:
        with started("resume", "run", cwd=tmp_path) as process:
            wait_until(lambda steps=steps: steps_saved(run) >= steps, process)
            os.killpg(process.pid, number)
            _, err = process.communicate(timeout=300)
        assert process.returncode == code
        assert "Traceback" not in err
    assert summary_of(run)["status"] == "interrupted"
    assert smfg("resume", "run").code == 0
    assert result_of(run) == long_result


@pytest.mark.parametrize("launcher", ["joblib", "ray", "submitit_local"])
def test_launchers_give_the_serial_results_on_one_thread_a_job(
    tmp_path, tmp_path_factory, monkeypatch, launcher
):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setenv("MKL_NUM_THREADS", "2")
    # Ray keeps files in the user's home.
    monkeypatch.setenv("MPLCONFIGDIR", matplotlib.get_cachedir())
    monkeypatch.setenv("HOME", str(tmp_path))
    out, _ = finish(
        "train", "-m", *TINY, "seed=0,1", f"hydra/launcher={launcher}", "hydra.sweep.dir=s", cwd=tmp_path
    )
    assert "report.html" in out
    for seed in (0, 1):
        assert result_of(tmp_path / f"s/{seed}") == reference(
            tmp_path_factory, [*TINY, f"seed={seed}", "threads=1"]
        )


def test_sigterm_to_a_parallel_sweep_reaches_its_jobs(smfg, tmp_path, long_result):
    typed = [*LONG, "seed=0,1", "checkpoint_seconds=0", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    with started("train", "-m", *typed, "hydra.sweep.dir=s", cwd=tmp_path) as process:
        wait_until(lambda: steps_saved(tmp_path / "s/0") >= 5, process)
        process.terminate()
        process.communicate(timeout=300)
    assert process.returncode == 143
    assert summary_of("s/0")["status"] == "interrupted"
    assert smfg("resume", "s").code == 0
    assert result_of("s/0") == long_result


def test_shards_in_a_sweep_give_the_unsharded_result(smfg, tmp_path, monkeypatch):
    (tmp_path / "a b%é?#").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "a b%é?#"))
    assert smfg("train", "-m", *TINY, "precision=64", "shards=1,2", "hydra.sweep.dir=s").code == 0
    assert summary_of("s/1")["shards"] == 2
    for table, tolerance in (("metrics.csv", 1e-8), ("curves.csv", 1e-4)):
        one, two = (
            np.loadtxt(io.StringIO(result_of(f"s/{job}")[table]), delimiter=",", skiprows=1) for job in "01"
        )
        np.testing.assert_allclose(two, one, rtol=0, atol=tolerance)


def test_a_killed_submitit_worker_costs_only_its_own_job(smfg):
    Path("game.py").write_text(DOOMED)
    typed = ["model=game.py", "damage=1,2,3", "hydra/launcher=submitit_local", "hydra.sweep.dir=s"]
    result = smfg("train", "-m", *TINY, *typed)
    assert result.code == 1
    assert "job 0 (damage=1) failed: a worker died" in result.err
    assert "1 of 3 jobs failed. To try them again: smfg resume s --trust" in result.err
    assert smfg("resume", "s", "--trust").code == 0
