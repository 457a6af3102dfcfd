"""Run folders as plain data. A folder may be unfinished or damaged, and is then read as far as it goes."""

import csv
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.reporting.figures import Array
from stackelberg_mfg.reporting.tables import is_number
from stackelberg_mfg.storage.files import read_json
from stackelberg_mfg.storage.run_folder import ERROR_LOG, FINISHED, JOB, SUMMARY


@dataclass
class Job:
    folder: Path
    name: str
    # One of summary.json's, or "unfinished" (no summary yet), or "damaged" (an unreadable one).
    status: str = "unfinished"
    overrides: dict[str, Any] = field(default_factory=dict)
    # False for a folder saved from Python, or whose job.json is damaged.
    overrides_known: bool = False
    summary: dict[str, Any] = field(default_factory=dict)
    curves: dict[str, Array] = field(default_factory=dict)
    exact: dict[str, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def number(self, key: str) -> float | None:
        """A figure of the summary, if the job finished and has it."""
        value: Any = self.summary.get(key)
        return value if self.status in FINISHED and is_number(value) and abs(value) < 1e300 else None


def find_jobs(folder: Path) -> list[Job]:
    """The jobs in and below `folder`, with job 2 before job 10."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder.")
    homes = {path.parent for name in (JOB, SUMMARY) for path in folder.rglob(name)}
    if not homes:
        raise InputError(f"{folder} holds no runs: there is no {JOB} or {SUMMARY} in or below it.")
    jobs = [read_job(home, home.relative_to(folder).as_posix()) for home in homes]
    return sorted(jobs, key=lambda job: (re.sub(r"\d+", lambda n: n[0].zfill(20), job.name), job.name))


def read_job(folder: Path, name: str) -> Job:
    job = Job(folder, name)
    overrides = _read_record(job, JOB).get("overrides")
    if isinstance(overrides, dict):
        job.overrides, job.overrides_known = overrides, True
    if (folder / SUMMARY).exists():
        job.summary = _read_record(job, SUMMARY)
        status = job.summary.get("status")
        job.status = status if isinstance(status, str) else "damaged"
    failures = job.summary.get("failures")
    if isinstance(failures, list) and failures:
        job.notes += map(str, failures)
    elif job.status == "failed" and (folder / ERROR_LOG).is_file():
        job.notes += (folder / ERROR_LOG).read_text("utf-8", "replace").strip().splitlines()[-1:]
    if job.status in FINISHED:
        job.curves = _read_curves(job, "curves.csv")
        job.exact = _read_curves(job, "exact.csv") if (folder / "exact.csv").exists() else {}
    return job


def read_columns(path: Path) -> dict[str, Array]:
    try:
        header, *rows = csv.reader(path.read_text("utf-8-sig").splitlines())
        columns = np.array(rows, dtype=float).reshape(len(rows), len(header)).T
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(f"{path} is missing or damaged.") from error
    return dict(zip(header, np.where(np.abs(columns) < 1e100, columns, np.nan), strict=True))


def _read_record(job: Job, name: str) -> dict[str, Any]:
    try:
        return read_json(job.folder / name) if (job.folder / name).exists() else {}
    except InputError as error:
        _note(job, error, name)
        return {}


def _read_curves(job: Job, name: str) -> dict[str, Array]:
    try:
        curves = read_columns(job.folder / name)
    except InputError as error:
        _note(job, error, name)
        return {}
    if not len(curves.get("t", ())):
        job.notes.append(f"{name} holds no curves.")
        return {}
    return curves


def _note(job: Job, error: InputError, name: str) -> None:
    # Reports get passed around, so they name files without the path that leads to them.
    job.notes.append(str(error).replace(str(job.folder / name), name))
