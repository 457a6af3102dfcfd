"""Run one job from Python, exactly as the command line would."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stackelberg_mfg.errors import DivergenceError, InputError
from stackelberg_mfg.runs.config.composer import compose, config_loader
from stackelberg_mfg.runs.config.keys import job_from_config
from stackelberg_mfg.runs.config.overrides import parse_overrides, refuse_sweeps
from stackelberg_mfg.runs.jobs.execute import execute
from stackelberg_mfg.runs.jobs.folders import locked, refuse_used
from stackelberg_mfg.runs.jobs.job import Job
from stackelberg_mfg.storage.files import read_json
from stackelberg_mfg.storage.run_folder import JOB, SUMMARY


def job_for(overrides: Sequence[str]) -> Job:
    """The job that `smfg train <overrides>` describes, or an `InputError`. Nothing is run or written."""
    parsed = parse_overrides(overrides)
    refuse_sweeps(parsed)
    return job_from_config(compose(config_loader(), parsed))


def run_overrides(overrides: Sequence[str], folder: Path) -> dict[str, Any]:
    """Run `smfg train <overrides>` into `folder`, and return the content of summary.json.

    If the folder holds the same job, that is continued or, when finished, only read. A run that diverges
    returns its summary with the status `failed`. Bad input raises `InputError`, and a signal `Interrupted`.
    """
    place_job(job_for(overrides), folder)
    try:
        return execute(folder, trust=True)
    except DivergenceError:
        return read_json(folder / SUMMARY)


def place_job(job: Job, folder: Path) -> None:
    """Write `job` into `folder`, unless it is there already. Any other run there is refused."""
    with locked(folder):
        if not (folder / JOB).exists():
            refuse_used(folder, "folder")
            job.write(folder)
        elif not job.same_result(Job.read(folder)):
            raise InputError(f"{folder} holds a run with other settings. Name another folder.")
