"""Take a job's folder from whatever state it is in to a summary that tells the truth."""

import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import Any

from stackelberg_mfg.errors import DivergenceError, InputError
from stackelberg_mfg.runs.imports import quick_imports
from stackelberg_mfg.runs.job import Job
from stackelberg_mfg.runs.jobs import signals
from stackelberg_mfg.runs.jobs.lock import locked
from stackelberg_mfg.storage.files import read_json, write_bytes
from stackelberg_mfg.storage.run_folder import ERROR_LOG, SUMMARY, finished_summary, write_summary

_UNMEASURED = (
    "principal_cost",
    "principal_cost_stderr",
    "terminal_residual",
    "exploitability",
    "train_seconds",
)


def execute(
    folder: Path, trust: bool, threads: int | None = None, show_progress: bool = True
) -> dict[str, Any]:
    """Run or continue the job in `folder`, and return its summary. A failure is recorded, then raised.

    `threads` applies if the job itself names no number.
    """
    if summary := finished_summary(folder):
        return summary
    with signals.watching(), locked(folder):
        if summary := finished_summary(folder):
            return summary
        job = Job.read(folder)
        job.require_trust(trust)
        try:
            signals.check()
            _load_trainer()(replace(job, threads=job.threads or threads), folder, show_progress)
        except signals.Interrupted:
            _record(folder, job, "interrupted", [])
            raise
        except Exception as error:
            with suppress(InputError):
                write_bytes(folder / ERROR_LOG, traceback.format_exc().encode(errors="replace"))
            _record(folder, job, "failed", [describe(error)])
            raise
        return read_json(folder / SUMMARY)


@cache
def _load_trainer() -> Callable[[Job, Path, bool], None]:
    with quick_imports():
        from stackelberg_mfg.runs.jobs.train_job import train_job
    return train_job


def describe(error: Exception) -> str:
    return (
        str(error) if isinstance(error, InputError | DivergenceError) else f"{type(error).__name__}: {error}"
    )


def _record(folder: Path, job: Job, status: str, failures: list[str]) -> None:
    summary = {
        "status": status,
        "failures": failures,
        **dict.fromkeys(_UNMEASURED),
        "seed": job.settings.seed,
        "model": job.model,
        "parameters": job.parameters,
        "settings": asdict(job.settings),
    }
    # On a full disk, the error that brought us here is the one to show.
    with suppress(InputError):
        if finished_summary(folder) is None:
            write_summary(folder, summary)
