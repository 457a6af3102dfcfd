"""How much memory this process may use."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil
import torch


def available_bytes(accelerator: str) -> float:
    if accelerator == "cuda":
        return float(torch.cuda.mem_get_info()[0])
    # A container or a batch job may be allowed less than the machine has.
    return float(min([psutil.virtual_memory().available, *cgroup_limits(Path("/"))]))


def cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's control group and of all groups above it, in cgroup v2 and v1."""
    groups = {"": "/", "memory": "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = PurePosixPath(groups[controller].lstrip("/"))
        # A container sees its own group at the top, and the folders on the way there may not exist.
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int((root / "sys/fs/cgroup" / controller / folder / file).read_text())
