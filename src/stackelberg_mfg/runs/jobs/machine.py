"""How much of this machine a job takes. Free of torch, whose thread pools read the environment once."""

import os
import sys
from dataclasses import replace

from stackelberg_mfg.runs.job import Job

# With less work than this on each date, waking a thread costs about as much as it saves.
_BYTES_PER_THREAD = 3e6
# An idle thread spins for milliseconds by default, on a core that another run needs. NumPy's own pool has
# only small matrices to work on.
_COURTEOUS_POOLS = {"GOMP_SPINCOUNT": "10000", "KMP_BLOCKTIME": "1", "OPENBLAS_NUM_THREADS": "1"}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def configure_thread_pools() -> None:
    """The user's own variables win."""
    if "torch" not in sys.modules and "OMP_WAIT_POLICY" not in os.environ:
        for name, value in _COURTEOUS_POOLS.items():
            os.environ.setdefault(name, value)


def useful_threads(bytes_per_date: float, shards: int, available: int) -> int:
    """The threads of each shard. A step goes from date to date, so only one date's work can be divided."""
    return max(1, min(available, int(bytes_per_date / _BYTES_PER_THREAD)) // shards)


def fitted(job: Job, has_gpu: bool) -> tuple[Job, list[str]]:
    """A job that may have started on a larger machine, cut down to this one, and a notice for each cut."""
    shards = max(count for count in range(1, cores() + 1) if job.shards % count == 0)
    threads = job.threads and min(job.threads, cores() // shards)
    asked = job.settings.accelerator
    accelerator = "cpu" if asked == "cuda" and not has_gpu else asked
    changes = {"shards": (job.shards, shards), "threads": (job.threads, threads)}
    notices = [
        f"The run started with {key}={before}, which this machine cannot give. It continued with {key}={now}."
        for key, (before, now) in {**changes, "accelerator": (asked, accelerator)}.items()
        if before != now
    ]
    settings = replace(job.settings, accelerator=accelerator)
    return replace(job, shards=shards, threads=threads, settings=settings), notices
