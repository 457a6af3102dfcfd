"""A sweep's results: a table for the terminal, results.csv and report.html."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stackelberg_mfg.reporting.figures import png_bytes
from stackelberg_mfg.reporting.jobs import Job, find_jobs
from stackelberg_mfg.reporting.notices import stored_notices, sweep_notices
from stackelberg_mfg.reporting.page import Page
from stackelberg_mfg.reporting.sweep_figures import draw_against, draw_policies, value_text
from stackelberg_mfg.reporting.tables import FIGURES, Table, printable, rounded
from stackelberg_mfg.storage.run_folder import FINISHED

_CSV_FIGURES = (
    *FIGURES,
    "cost_error",
    "exploitability_stderr",
    "relative_exploitability",
    "stationarity",
    "participation_shortfall",
    "participation_shortfall_stderr",
    "principal_cost_before_top_up",
)
_CSV_SETTINGS = ("model", "solver", "network", "N", "seed")


def build_report(folder: str | Path) -> str:
    """Write results.csv and report.html from the jobs below `folder`. Returns the terminal's table."""
    path = Path(folder)
    jobs = find_jobs(path)
    keys = list(dict.fromkeys(key for job in jobs for key in job.overrides))
    # A job that lost its overrides must not make every key look swept.
    known = [job for job in jobs if job.overrides_known]
    swept = [key for key in keys if len({_identity(job, key) for job in known}) > 1]
    shared = [key for key in keys if key not in swept]
    table = results_table(jobs, swept or keys)
    write_results(path / "results.csv", jobs, swept + shared)

    page = Page(f"Sweep {path.resolve().name}")
    page.paragraph(count_statuses(jobs))
    if swept and shared:
        page.paragraph("In all jobs: " + " ".join(f"{key}={value_text(known[0], key)}" for key in shared))
    page.table(table)
    add_notices(page, jobs)
    _add_figures(page, [job for job in jobs if job.status in FINISHED], swept)
    add_notes(page, jobs)
    page.write(path / "report.html")
    return closing_lines(table.text(), jobs)


def results_table(jobs: Sequence[Job], keys: Sequence[str]) -> Table:
    rows = [
        [
            job.name,
            *(job.overrides.get(key) for key in keys),
            job.status,
            *(rounded(key, job.number(key)) for key in FIGURES),
        ]
        for job in jobs
    ]
    return Table(["job", *keys, "status", *FIGURES.values()], rows).without_empty_columns()


def write_results(path: Path, jobs: Sequence[Job], keys: Sequence[str]) -> None:
    """A row a job, unrounded: the given override keys, the status, and the summary's figures."""
    settings = [key for key in _CSV_SETTINGS if key not in keys]
    results = ["status", *_CSV_FIGURES, "steps_done", *settings, "notes", "notices"]
    header = ["job", *(f"override.{key}" if key in ("job", *results) else key for key in keys), *results]

    def row(job: Job) -> list[Any]:
        return [
            job.name,
            *(job.overrides.get(key) for key in keys),
            job.status,
            *map(job.number, _CSV_FIGURES),
            *map(job.summary.get, ["steps", *settings]),
            " ".join(job.notes),
            " ".join(stored_notices(job.summary)),
        ]

    Table(header, [row(job) for job in jobs]).write_csv(path)


def count_statuses(jobs: Sequence[Job]) -> str:
    counts = Counter(job.status for job in jobs)
    parts = ", ".join(f"{count} {ascii(status)[1:-1].replace('_', ' ')}" for status, count in counts.items())
    return f"{len(jobs)} {'job' if len(jobs) == 1 else 'jobs'}: {parts}."


def closing_lines(table: str, jobs: Sequence[Job]) -> str:
    notices = [f"Notice: {printable(notice)}" for notice in _notices(jobs)]
    return "\n".join([table, count_statuses(jobs), *notices])


def add_notices(page: Page, jobs: Sequence[Job]) -> None:
    if notices := _notices(jobs):
        page.heading("Notices")
        page.bullets(notices)


def add_notes(page: Page, jobs: Sequence[Job]) -> None:
    if notes := [f"Job {job.name} ({job.status}): {' '.join(job.notes)}" for job in jobs if job.notes]:
        page.heading("What went wrong")
        page.bullets(notes)


def _notices(jobs: Sequence[Job]) -> list[str]:
    return sweep_notices({job.name: (job.overrides, job.summary) for job in jobs if job.status in FINISHED})


def _identity(job: Job, key: str) -> Any:
    value = job.overrides.get(key)
    return (key in job.overrides, json.dumps(value) if isinstance(value, list | dict) else value)


def _add_figures(page: Page, finished: Sequence[Job], swept: Sequence[str]) -> None:
    if not finished:
        page.paragraph("No job has finished, so there is nothing to plot.")
        return
    placed = [job for job in finished if job.overrides_known]
    axes = [key for key in swept if key != "seed"] or swept
    for key in axes if placed else ():
        page.heading(f"Against {key}")
        if "seed" in swept and key != "seed":
            page.paragraph("Points are means over seeds, and bands run from the least to the greatest.")
        page.picture(png_bytes(draw_against(placed, key, swept)), f"Results against {key}")

    games: dict[str, list[Job]] = {}
    for job in finished:
        if job.curves:
            games.setdefault(str(job.overrides.get("model", job.summary.get("model"))), []).append(job)
    for game, jobs in games.items():
        page.heading("Policies" if len(games) == 1 else f"Policies: {game}")
        keys = [key for key in swept if key != "model"]
        page.picture(png_bytes(draw_policies(jobs, keys)), f"The policies of all jobs on {game}")
