"""Give each run a folder of its own, and put its job there."""

import hashlib
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.runs.config.composer import as_written, config_errors
from stackelberg_mfg.runs.job import Job
from stackelberg_mfg.runs.jobs.lock import LOCK, locked
from stackelberg_mfg.runs.paths import user_path
from stackelberg_mfg.runs.terminal import resume_command
from stackelberg_mfg.storage.files import writing
from stackelberg_mfg.storage.run_folder import ERROR_LOG, JOB, SUMMARY, finished_summary, holds_run


def claim_folder(
    config: DictConfig, kind: str, identity: str, write: Callable[[Path], None]
) -> tuple[Path, bool]:
    """The folder for `hydra.<kind>.dir`, and whether it is new. `write` marks a new one as taken.

    `identity` is the same text for the same work, by which a requeued SLURM job finds its first attempt.
    """
    written = str(as_written(config.hydra[kind])["dir"])
    with config_errors():
        folder = user_path(str(config.hydra[kind].dir))
    timed = "${now:" in written
    if timed and "SLURM_JOB_ID" in os.environ:
        digest = hashlib.sha256(identity.encode()).hexdigest()[:8]
        root = user_path(written.partition("${")[0] + "_").parent
        folder = root / f"slurm-{os.environ['SLURM_JOB_ID']}-{digest}"
    if os.environ.get("SLURM_RESTART_COUNT", "0") != "0" and holds_run(folder):
        return folder, False
    if timed:
        folder = _new_folder(folder)
    with locked(folder):
        refuse_used(folder, f"hydra.{kind}.dir")
        write(folder)
    return folder, True


def place_job(job: Job, folder: Path) -> None:
    """Write `job` into `folder`, unless it is there already. Any other run there is refused."""
    with locked(folder):
        if not (folder / JOB).exists():
            refuse_used(folder, "folder")
            job.write(folder)
        elif not job.same_result(Job.read(folder)):
            raise InputError(f"{folder} holds a run with other settings. Name another folder.")


def change_machine(folder: Path, keys: Mapping[str, Any]) -> None:
    """Let an unfinished job continue with other threads, shards or accelerator."""
    if keys and not finished_summary(folder):
        with locked(folder):
            Job.read(folder).on_machine(keys).write(folder)


def refuse_used(folder: Path, key: str) -> None:
    if found := holds_run(folder):
        raise InputError(
            f"{folder} already holds {found}, and runs are never overwritten. Choose another {key}, or "
            f"continue that run with: {resume_command(folder)}"
        )


def release_folder(folder: Path) -> None:
    """Undo `claim_folder` for a run that was refused before its first step. Other files stay."""
    with suppress(OSError):
        for name in (JOB, SUMMARY, ERROR_LOG, LOCK):
            (folder / name).unlink(missing_ok=True)
        folder.rmdir()


def _new_folder(folder: Path) -> Path:
    with writing(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        for number in count(1):
            candidate = folder if number == 1 else folder.with_name(f"{folder.name}-{number}")
            with suppress(FileExistsError):
                candidate.mkdir()
                break
    return candidate
