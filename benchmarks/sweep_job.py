"""A job's time in a sweep, after imports: `sweep_job.py key=value ...` prints one line of JSON.

It includes the job's share of composing the sweep and of its report. It also runs on the first release.
"""

import json
import sys
import time
from pathlib import Path

from stackelberg_mfg.runs.cli import main

SEEDS = (0, 1, 2)


def sweep(folder: str, *overrides: str) -> None:
    if code := main(["train", "-m", *overrides, f"hydra.sweep.dir={folder}"]):
        sys.exit(code)


if __name__ == "__main__":
    # A tiny sweep first, so that all imports are done.
    sweep("tiny", "dt=0.5", "N=64", "steps=2", "threads=1", "seed=0,1")
    began = time.perf_counter()
    sweep("timed", *sys.argv[1:], f"seed={','.join(map(str, SEEDS))}")
    seconds = (time.perf_counter() - began) / len(SEEDS)
    jobs = [json.loads(path.read_text(encoding="utf-8")) for path in Path("timed").glob("*/summary.json")]
    status = "converged" if all(job["status"] == "converged" for job in jobs) else "not_converged"
    print(
        json.dumps(
            {"job_seconds": seconds, "status": status, "error": max(job["policy_error"] for job in jobs)}
        )
    )
