"""Keep two processes out of one folder."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.storage.files import writing

LOCK, LEASE = ".lock", ".lease"
# What NFS without its lock daemon, Lustre without the flock option, and some FUSE mounts answer.
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)
_LEASE_SECONDS = 30.0


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The lock ends with its process, so SIGKILL leaves nothing to clean up."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = _acquire(folder)
        except Timeout:
            raise InputError(f"Another process is working in {folder}. Wait for it, or stop it.") from None
    try:
        yield
    finally:
        lock.release()


def _acquire(folder: Path) -> BaseFileLock:
    lock: BaseFileLock = FileLock(folder / LOCK, fallback_to_soft=False)
    try:
        lock.acquire(timeout=0)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        # A file that its holder keeps touching. One left on another host must be watched until it expires.
        lock = SoftFileLease(folder / LEASE, lease_duration=_LEASE_SECONDS)
        lock.acquire(timeout=1.2 * _LEASE_SECONDS)
    return lock
