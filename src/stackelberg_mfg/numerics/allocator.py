"""Keep freed memory for reuse. Otherwise glibc hands it back after every step, and a third of the next one
goes to page faults."""

import ctypes
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_MEGABYTE = 2**20
# The allocator is the whole process's, so only the last of several threads to leave may reset it.
_users: list[None] = []
_lock = threading.Lock()


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Does nothing under another C library. On leaving, what is free goes back to the system."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    with _lock:
        _users.append(None)
        libc.mallopt(_MMAP_THRESHOLD, 32 * _MEGABYTE)
        libc.mallopt(_TRIM_THRESHOLD, 1024 * _MEGABYTE)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                # The values at which glibc's own adaptive thresholds top out.
                libc.mallopt(_TRIM_THRESHOLD, 64 * _MEGABYTE)
                libc.malloc_trim(0)
