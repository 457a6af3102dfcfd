"""The runs of `smfg paper` and `smfg study`: a fixed list in one folder, to stop and continue."""

import shlex
import sys
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.reporting.jobs import Job, read_job
from stackelberg_mfg.runs.config.keys import job_for
from stackelberg_mfg.runs.config.overrides import parse_overrides
from stackelberg_mfg.runs.jobs.folders import place_job, refuse_used
from stackelberg_mfg.runs.jobs.signals import Interrupted
from stackelberg_mfg.runs.jobs.single_run import run_overrides
from stackelberg_mfg.runs.terminal import job_line

_COMMANDS = ("paper", "study")


def run_named(
    command: str,
    folder: Path,
    overrides: Sequence[str],
    plan: Mapping[str, Sequence[str]],
    fixed: Collection[str] = (),
) -> dict[str, Job]:
    """Run each named list of overrides, followed by the user's, unless it has finished before."""
    for key in (override.key_or_group for override in parse_overrides(overrides)):
        if key in ("model", "experiment", "solver", "_target_", *fixed) or key.startswith("hydra"):
            raise InputError(f"`smfg {command}` sets {key} itself. To choose it, use `smfg train`.")
    runs = {name: [*own, *overrides] for name, own in plan.items()}
    checked = {name: job_for(lines) for name, lines in runs.items()}

    refuse_used(folder, "folder")
    home = folder / f"{command}-runs"
    if any((folder / f"{other}-runs").exists() for other in _COMMANDS if other != command):
        raise InputError(f"{folder} holds the report of another command. Name another folder.")
    for name, job in checked.items():
        place_job(job, home / name)
    try:
        for number, (name, lines) in enumerate(runs.items(), 1):
            summary = run_overrides(lines, home / name)
            print(f"[{number}/{len(runs)}] {job_line(name, summary)}", file=sys.stderr)
    except (Interrupted, KeyboardInterrupt) as stop:
        stop.add_note(f"Continue with: {shlex.join(['smfg', command, str(folder), *overrides])}")
        raise
    return {name: read_job(home / name, name) for name in runs}
