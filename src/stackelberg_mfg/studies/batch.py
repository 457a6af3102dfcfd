"""What the studies share: the runs that they ask for, and the text that they end with."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path

from stackelberg_mfg.errors import DivergenceError
from stackelberg_mfg.reporting.jobs import Job
from stackelberg_mfg.reporting.sweep import closing_lines

REPORT, TABLE = "report.html", "table.md"
# Trains each named list of overrides. Its second argument holds the keys that the user may not change.
Train = Callable[[Mapping[str, Sequence[str]], Collection[str]], dict[str, Job]]


def closing_text(folder: Path, table: str, jobs: Sequence[Job]) -> str:
    """What the command prints last. If a run diverged, that text is raised instead."""
    text = f"{closing_lines(table, jobs)}\nReport: {folder / REPORT}"
    if failed := [job.name for job in jobs if job.status == "failed"]:
        raise DivergenceError(f"{', '.join(failed)} diverged. The other runs are reported.\n{text}")
    return text
