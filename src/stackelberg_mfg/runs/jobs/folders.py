"""Give each run a folder of its own, and keep two processes out of the same one."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.runs.config.composer import config_errors
from stackelberg_mfg.runs.terminal import resume_command
from stackelberg_mfg.storage.files import writing
from stackelberg_mfg.storage.run_folder import ERROR_LOG, JOB, SUMMARY, holds_run

_LOCK = ".lock"


def claim_folder(
    config: DictConfig, kind: str, identity: str, write: Callable[[Path], None]
) -> tuple[Path, bool]:
    """The folder for `hydra.<kind>.dir`, and whether it is new. `write` marks a new one as taken.

    `identity` is the same text for the same work, by which a requeued SLURM job finds its first attempt.
    """
    written = str(OmegaConf.to_container(config.hydra[kind])["dir"])  # type: ignore[call-overload,index]
    with config_errors():
        folder = Path(str(config.hydra[kind].dir)).expanduser()
    timed = "${now:" in written
    if timed and "SLURM_JOB_ID" in os.environ:
        digest = hashlib.sha256(identity.encode()).hexdigest()[:8]
        root = Path(written.partition("${")[0] + "_").expanduser().parent
        folder = root / f"slurm-{os.environ['SLURM_JOB_ID']}-{digest}"
    if os.environ.get("SLURM_RESTART_COUNT", "0") != "0" and holds_run(folder):
        return folder, False
    if timed:
        folder = _new_folder(folder)
    with locked(folder):
        refuse_used(folder, f"hydra.{kind}.dir")
        write(folder)
    return folder, True


def refuse_used(folder: Path, key: str) -> None:
    if found := holds_run(folder):
        raise InputError(
            f"{folder} already holds {found}, and runs are never overwritten. Choose another {key}, or "
            f"continue that run with: {resume_command(folder)}"
        )


def release_folder(folder: Path) -> None:
    """Undo `claim_folder` for a run that was refused before its first step. Other files stay."""
    with suppress(OSError):
        for name in (JOB, SUMMARY, ERROR_LOG, _LOCK):
            (folder / name).unlink(missing_ok=True)
        folder.rmdir()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system drops this lock when its process dies, so SIGKILL leaves nothing to clean up."""
    lock = FileLock(folder / _LOCK)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"Another process is working in {folder}. Wait for it, or stop it.") from None
        except NotImplementedError:
            pass  # Some cluster file systems have no locks.
    try:
        yield
    finally:
        lock.release()


def _new_folder(folder: Path) -> Path:
    with writing(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        for number in count(1):
            candidate = folder if number == 1 else folder.with_name(f"{folder.name}-{number}")
            with suppress(FileExistsError):
                candidate.mkdir()
                break
    return candidate
