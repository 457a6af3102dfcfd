"""What every test shares: one thread, no contact with any service, and the command line in-process."""

import os
from types import SimpleNamespace

import pytest

# Set before torch or wandb is imported, and inherited by every process that a test starts.
os.environ.update(
    OMP_NUM_THREADS="1",
    MKL_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    WANDB_X_DISABLE_STATS="true",
    WANDB_X_DISABLE_META="true",
    WANDB_X_DISABLE_MACHINE_INFO="true",
)
for inherited in ("RAY_ADDRESS", "SLURM_JOB_ID", "SLURM_RESTART_COUNT"):
    os.environ.pop(inherited, None)
for inherited in ("API_KEY", "PROJECT", "ENTITY", "RUN_GROUP", "NAME", "TAGS", "DIR", "RUN_ID"):
    os.environ.pop(f"WANDB_{inherited}", None)


@pytest.fixture
def smfg(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in an empty folder. Gives its exit code and what it printed."""
    from stackelberg_mfg.runs.cli import main

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    monkeypatch.chdir(tmp_path)
    return run


@pytest.fixture
def no_overview(monkeypatch):
    """Drawing overview.png takes most of a tiny run's time."""
    from stackelberg_mfg.runs.jobs import train_job

    monkeypatch.setattr(train_job, "write_overview", lambda folder, solution: None)


@pytest.fixture
def no_sweep_figures(monkeypatch):
    """Likewise for the pictures in report.html, which test_sweep_report.py covers."""
    monkeypatch.setattr("stackelberg_mfg.reporting.sweep._add_figures", lambda *arguments: None)
