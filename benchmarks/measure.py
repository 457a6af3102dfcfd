"""Run one case in a process of its own, and read its time, peak memory and error. Needs a POSIX system."""

import csv
import json
import math
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from release import first_on_path
from timed_cases import ROOT, Case

HERE = Path(__file__).resolve().parent
TRAIN = str(ROOT / "scripts" / "train.py")
RELEASE = "release"
MEGABYTES_PER_RSS_UNIT = 1e-6 if sys.platform == "darwin" else 1024e-6


def measure(case: Case, python: str, folder: Path, threads: int) -> dict:
    work = folder / "runs" / case.key
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir(parents=True)
    if case.kind == "together":
        return _together(case, python, work)
    command = [python, *_arguments(case, threads)]
    environment = os.environ | dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS"], str(threads))
    environment |= first_on_path(folder / RELEASE) if case.released else {}
    with (work / "stdout.txt").open("w") as out, (work / "stderr.txt").open("w") as err:
        began = time.perf_counter()
        child = subprocess.Popen(command, cwd=work, env=environment, stdout=out, stderr=err)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - began
        child.returncode = os.waitstatus_to_exitcode(status)
    row = {
        "name": case.name,
        "seed": case.seed,
        "wall_seconds": seconds,
        "peak_mb": usage.ru_maxrss * MEGABYTES_PER_RSS_UNIT,
    }
    said = (
        (work / "stdout.txt").read_text(encoding="utf-8"),
        (work / "stderr.txt").read_text(encoding="utf-8"),
    )
    refused = child.returncode != 0 and "gamma" in "".join(said) and "Traceback" not in said[1]
    if not (refused if case.kind == "typo" else child.returncode == 0):
        return row | {"failure": f"exit code {child.returncode}, see {work}"}
    if case.kind in ("help", "typo"):
        traced = subprocess.run(
            [python, "-X", "importtime", *command[1:]], cwd=work, capture_output=True, text=True
        )
        modules = {line.rpartition("|")[2].strip() for line in traced.stderr.splitlines()}
        return row | {"imports_torch": "torch" in modules}
    if case.kind == "train":
        return row | _read_run(work / "run")
    printed = json.loads(said[0].splitlines()[-1])
    if case.kind == "baseline":
        stored = json.loads((ROOT / "tests" / "data" / "reference.json").read_text())
        exact = [policy for (policy,) in stored["systemic_risk_gamma10"]["policy"]]
        printed["error"] = math.dist(printed.pop("policy"), exact) / len(exact) ** 0.5
    return row | printed


def _together(case: Case, python: str, work: Path) -> dict:
    """Copies of a run, started at once on two cores, and left to choose their own threads."""

    def on_two_cores() -> None:
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])

    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    command = [python, TRAIN, *case.arguments, f"seed={case.seed}"]
    with (work / "output.txt").open("w") as output:
        shared = {"cwd": work, "env": environment, "stdout": output, "stderr": output}
        began = time.perf_counter()
        children = [
            subprocess.Popen([*command, f"hydra.run.dir=run{copy}"], preexec_fn=on_two_cores, **shared)
            for copy in range(case.copies)
        ]
        codes = [child.wait() for child in children]
        row = {"name": case.name, "seed": case.seed, "wall_seconds": time.perf_counter() - began}
    return row | ({"failure": f"exit codes {codes}, see {work}"} if any(codes) else _read_run(work / "run0"))


def _arguments(case: Case, threads: int) -> list[str]:
    if case.kind == "train":
        return [TRAIN, *case.arguments, f"seed={case.seed}", f"threads={threads}", "hydra.run.dir=run"]
    if case.kind == "sweep":
        return [str(HERE / "sweep_job.py"), *case.arguments, f"threads={threads}"]
    if case.kind in ("help", "typo"):
        return [TRAIN, *case.arguments]
    if case.kind in ("baseline", "peer"):
        return [str(HERE / f"{case.kind}.py"), *case.arguments, "--seed", str(case.seed)]
    return [str(HERE / "probes.py"), case.kind, *case.arguments, f"seed={case.seed}"]


def _read_run(run: Path) -> dict:
    summary = json.loads((run / "summary.json").read_text(encoding="utf-8"))
    row = {key: summary[key] for key in ("status", "train_seconds", "steps", "N")}
    row |= {"cost": summary["principal_cost"], "cost_stderr": summary["principal_cost_stderr"]}
    row["exact_cost"] = summary["exact_principal_cost"]
    row["error"] = summary["effort_error" if summary["policy_error"] is None else "policy_error"]
    aim = summary["parameters"].get("lambda_aim")
    if aim is not None and row["error"] is not None:
        aims = aim if isinstance(aim, list) else [aim]
        with (run / "exact.csv").open(newline="") as file:
            gaps = [
                float(line[f"policy_{i}"]) - a for line in csv.DictReader(file) for i, a in enumerate(aims)
            ]
        row["optimum_from_aim"] = math.hypot(*gaps) / len(gaps) ** 0.5
        row["relative_error"] = row["error"] / row["optimum_from_aim"]
    return row
