"""What the terminal shows when a run ends."""

import shlex
import shutil
import sys
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stackelberg_mfg.reporting.notices import stored_notices
from stackelberg_mfg.storage.run_folder import FINISHED

_FIGURES = {
    "principal_cost": "principal's cost",
    "exact_principal_cost": "exact cost",
    "policy_error": "policy error (RMS)",
    "effort_error": "effort error (rel. L2)",
    "terminal_residual": "residual E[R²]",
    "exploitability": "exploitability",
    "stationarity": "stationarity",
    "grid_cost_change": "change on a finer grid",
    "participation_shortfall": "participation shortfall",
}


def closing_summary(summary: Mapping[str, Any], folder: Path) -> str:
    rows = [("model", f"{summary.get('model')}, solver {summary.get('solver')}, seed {summary.get('seed')}")]
    for key, label in _FIGURES.items():
        if summary.get(key) is not None:
            rows.append((label, _figure(summary, key)))
    for key, label in (("equilibria", "equilibria found"), ("local_optima", "local optima met")):
        if costs := [f"{one['principal_cost']:.6g}" for one in summary.get(key) or ()]:
            rows.append((label, f"{len(costs)}, with costs {', '.join(costs)}" if len(costs) > 1 else "1"))
    if summary.get("train_seconds") is not None:
        rows.append(("training", f"{summary.get('steps')} steps in {summary['train_seconds']:.1f} s"))
    rows.append(("status", summary["status"]))
    width = max(40, shutil.get_terminal_size().columns - 28)
    for failure in summary.get("failures") or ():
        rows += [("", line) for line in textwrap.wrap(f"- {failure}", width, subsequent_indent="  ")]
    for notice in stored_notices(summary):
        first, *rest = textwrap.wrap(notice, width, break_long_words=False, break_on_hyphens=False) or [""]
        rows += [("notice", first), *(("", line) for line in rest)]
    rows.append(("folder", str(folder)))
    return "\n".join(f"{label:<25}{text}" for label, text in rows)


def job_line(name: str, summary: Mapping[str, Any]) -> str:
    """One job of a sweep."""
    if summary.get("status") in FINISHED:
        return f"{name}: {summary['status']}, cost {_figure(summary, 'principal_cost')}"
    return f"{name}: {summary.get('status')}. {' '.join(summary.get('failures') or ())}".strip()


def tell(notice: str) -> None:
    print(f"smfg: notice: {notice}", file=sys.stderr)


def resume_command(folder: Path, trust: bool = False) -> str:
    return shlex.join(["smfg", "resume", str(folder), *(["--trust"] if trust else [])])


def _figure(summary: Mapping[str, Any], key: str) -> str:
    value, error = summary.get(key), summary.get(f"{key}_stderr")
    text = "unknown" if value is None else f"{value:.6g}" if key.endswith("cost") else f"{value:.3g}"
    return text if error is None else f"{text} ± {error:.2g}"
