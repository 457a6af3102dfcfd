"""The figures of a sweep: its results against each swept key, and its policies overlaid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from stackelberg_mfg.reporting.figures import (
    EXACT,
    colours,
    legend_entry,
    limit_zoom,
    panel_grid,
    say,
    shortened,
    use_log_scale,
)
from stackelberg_mfg.reporting.jobs import Job
from stackelberg_mfg.reporting.panels import components
from stackelberg_mfg.reporting.tables import cell_text, is_number

_TITLES = {
    "policy_error": "Policy error (RMS)",
    "effort_error": "Effort error (relative L2)",
    "exploitability": "Exploitability",
    "terminal_residual": "Terminal residual E[R²]",
    "principal_cost": "Principal's cost",
}
_MOST_LEGEND_ENTRIES = 24
_MOST_COMPONENTS = 6


def value_text(job: Job, key: str) -> str:
    if key not in job.overrides:
        return "default"
    return "null" if job.overrides[key] is None else cell_text(job.overrides[key], digits=12)


def group_over_seeds(jobs: Sequence[Job], keys: Sequence[str]) -> dict[str, list[Job]]:
    """The jobs that agree on all `keys` but the seed, under a label that lists those values."""
    groups: dict[str, list[Job]] = {}
    for job in jobs:
        label = ", ".join(f"{key}={value_text(job, key)}" for key in keys if key != "seed")
        groups.setdefault(label if job.overrides_known else f"job {job.name}", []).append(job)
    return groups


def draw_against(jobs: Sequence[Job], key: str, swept: Sequence[str]) -> Figure:
    """A line for each combination of the other keys: the mean over seeds, in a band from least to most."""
    groups = group_over_seeds(jobs, [other for other in swept if other != key])
    palette = colours(len(groups))
    metrics = [*_error_keys(jobs), "exploitability", "terminal_residual", "principal_cost"]
    numeric = all(is_number(job.overrides.get(key)) for job in jobs)
    labels = dict.fromkeys(value_text(job, key) for job in jobs)
    places = {label: float(label) if numeric else float(index) for index, label in enumerate(labels)}
    # Above a name, the groups stand side by side.
    shifts = np.zeros(len(groups)) if numeric else np.linspace(-0.4, 0.4, len(groups) + 2)[1:-1]

    legend = _group_legend(list(groups), palette)
    if any(job.status == "not_converged" for job in jobs):
        legend.append(legend_entry("not converged", color="grey", marker="o", mfc="white", linestyle=""))
    if any(job.number("exact_principal_cost") is not None for job in jobs):
        legend.append(legend_entry("exact cost", **EXACT))

    with panel_grid(len(metrics), 4 if len(metrics) == 4 else 3, legend=legend) as (figure, panels):
        for panel, metric in zip(panels, metrics, strict=True):
            panel.set(title=_TITLES[metric], xlabel=shortened(key, 40))
            shown: list[float] = []
            for group, colour, shift in zip(groups.values(), palette, shifts, strict=True):
                points = [(places[value_text(job, key)] + shift, job) for job in group]
                shown += _draw_line(panel, points, metric, colour, joined=numeric)
                if metric == "principal_cost":
                    shown += _draw_exact_cost(panel, points, joined=numeric)
            if not shown:
                say(panel, "no exact solution" if metric.endswith("_error") else "not measured")
                continue
            if metric == "principal_cost" or not _use_decades(panel, shown):
                limit_zoom(panel, shown)
            _mark_values(panel, places, numeric)
    return figure


def draw_policies(jobs: Sequence[Job], swept: Sequence[str]) -> Figure:
    """Every job's policy, or its mean control in a game without one, with each distinct exact curve."""
    stem = "policy" if any(components(job.curves, "policy") for job in jobs) else "mean_control"
    columns = max((components(job.curves, stem) for job in jobs), key=len) or [f"{stem}_0"]
    groups = group_over_seeds(jobs, swept)
    palette = colours(len(groups))
    legend = _group_legend(list(groups), palette)
    if any(column in job.exact for job in jobs for column in columns):
        legend.append(legend_entry("exact", **EXACT))

    count = min(len(columns), _MOST_COMPONENTS)
    with panel_grid(count, 3, legend=legend, scale=1.8 if count == 1 else 1.3) as (figure, panels):
        for index, (panel, column) in enumerate(zip(panels, columns, strict=False)):
            title = "Policy λ" if stem == "policy" else "Mean control"
            which = f", component {index} of 0…{len(columns) - 1}" if len(columns) > 1 else ""
            panel.set(title=title + which, xlabel="t")
            for group, colour in zip(groups.values(), palette, strict=True):
                for curves in (job.curves for job in group if column in job.curves):
                    marker = "o" if len(curves["t"]) == 1 else ""
                    panel.plot(curves["t"], curves[column], color=colour, linewidth=1.2, marker=marker)
            distinct = {job.exact[column].tobytes(): job.exact for job in jobs if column in job.exact}
            for exact in distinct.values():
                panel.plot(exact["t"], exact[column], **EXACT)
            limit_zoom(panel, [y for line in panel.lines for y in np.asarray(line.get_ydata())], 1e-3)
    return figure


def _error_keys(jobs: Sequence[Job]) -> list[str]:
    """The policy's error, and the effort's if some job has only that."""
    kinds = ("policy_error", "effort_error")
    first = {next((key for key in kinds if job.number(key) is not None), None) for job in jobs}
    return [key for key in kinds if key in first] or ["policy_error"]


def _group_legend(labels: Sequence[str], palette: Sequence[Any]) -> list[Line2D]:
    if len(labels) > _MOST_LEGEND_ENTRIES:
        return [legend_entry(f"{len(labels)} settings, dark to light in the table's order", linestyle="")]
    return [legend_entry(label, color=colour) for label, colour in zip(labels, palette, strict=True) if label]


def _draw_line(
    panel: Axes, points: Sequence[tuple[float, Job]], metric: str, colour: Any, *, joined: bool
) -> list[float]:
    values: dict[float, list[float]] = {}
    doubtful = set()
    for place, job in sorted(points, key=lambda point: point[0]):
        if (value := job.number(metric)) is not None:
            values.setdefault(place, []).append(value)
            if job.status != "converged":
                doubtful.add(place)
    if not values:
        return []
    x = list(values)
    mean, low, high = ([float(over(seeds)) for seeds in values.values()] for over in (np.mean, min, max))
    if joined and len(x) > 1:
        panel.plot(x, mean, color=colour)
        panel.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
    else:
        panel.vlines(x, low, high, color=colour, alpha=0.3, linewidth=7)
    faces = ["white" if place in doubtful else colour for place in x]
    panel.scatter(x, mean, s=26, facecolors=faces, edgecolors=[colour], zorder=4)
    return low + high


def _draw_exact_cost(panel: Axes, points: Sequence[tuple[float, Job]], *, joined: bool) -> list[float]:
    known = {x: cost for x, job in points if (cost := job.number("exact_principal_cost")) is not None}
    if joined and len(known) > 1:
        panel.plot(*zip(*sorted(known.items()), strict=True), **EXACT)
    else:
        panel.plot(list(known), list(known.values()), "_", color="black", markersize=14)
    return list(known.values())


def _use_decades(panel: Axes, values: Sequence[float]) -> bool:
    """A logarithmic axis, which passes through zero if an estimate is zero or, by noise, negative."""
    sizes = np.abs([value for value in values if value])
    if min(values) > 0 or not sizes.size or sizes.max() < 100 * sizes.min():
        return use_log_scale(panel, "y", values)
    linear_below = max(sizes.min(), -min(values), 1e-6 * sizes.max())
    panel.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(linear_below)))
    panel.yaxis.set_major_formatter("{x:g}")
    return True


def _mark_values(panel: Axes, places: dict[str, float], numeric: bool) -> None:
    x = list(places.values())
    if numeric:
        use_log_scale(panel, "x", x)
        if len(x) <= 6:
            panel.set_xticks(x, [f"{value:g}" for value in x])
        return
    # Names are often long, so every other one goes on a second line.
    crowded = max(map(len, places)) * len(x) > 40
    room = max(6, 76 // len(x))
    names = ["\n" * (crowded and i % 2) + shortened(name, room) for i, name in enumerate(places)]
    panel.set_xticks(x, names, fontsize=8)
    panel.set_xlim(-0.5, len(x) - 0.5)
    panel.xaxis.labelpad = 0
