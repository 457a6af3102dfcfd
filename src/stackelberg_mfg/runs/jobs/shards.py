"""Split one population among processes on this machine. Rank 0 is the caller, and alone writes files.

The other ranks run this module. They read the job from a file, so no sweep is ever started twice.
"""

import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch.distributed as dist

from stackelberg_mfg.api import fit
from stackelberg_mfg.errors import DivergenceError
from stackelberg_mfg.runs.job import Job
from stackelberg_mfg.runs.jobs.restore import prepare_job

_READY = b"ready\n"


@contextmanager
def process_group(job: Job, folder: Path) -> Iterator[None]:
    if job.shards == 1:
        yield
        return
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        errors = stack.enter_context((scratch / "errors").open("ab"))
        job.write(scratch)
        ranks = []
        for rank in range(1, job.shards):
            # -P: a file in the current folder, which may be a stranger's, must not stand in for a library.
            command = [sys.executable, "-P", "-m", __name__, str(folder), str(scratch), str(rank)]
            pipe = subprocess.PIPE
            process = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=errors, start_new_session=True
            )
            ranks.append(stack.enter_context(process))
            stack.callback(process.kill)
        try:
            if not all(process.stdout and _READY in process.stdout for process in ranks):
                raise RuntimeError("A shard did not start.")
            _join(scratch, 0, job.shards)
            stack.callback(dist.destroy_process_group)
            yield
        except DivergenceError:
            raise
        except RuntimeError as error:
            if written := (scratch / "errors").read_text(errors="replace").strip():
                error.add_note(f"The other shards wrote:\n{written}")
            raise


def _join(scratch: Path, rank: int, shards: int) -> None:
    # The ranks meet through a file and talk over loopback, so nothing listens on the network.
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    store = dist.FileStore(str(scratch / "store"), shards)  # type: ignore[attr-defined]
    dist.init_process_group("gloo", store=store, rank=rank, world_size=shards)


def _leave_with_rank_zero() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def _serve(folder: Path, scratch: Path, rank: int) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    threading.Thread(target=_leave_with_rank_zero, daemon=True).start()
    job = Job.read(scratch)
    os.write(sys.stdout.fileno(), _READY)
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    _join(scratch, rank, job.shards)
    fit(prepare_job(job, folder))
    _leave_with_rank_zero()


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))
