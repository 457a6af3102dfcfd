"""How a notebook shows a solution."""

from collections.abc import Mapping
from html import escape
from typing import Any

from stackelberg_mfg.reporting.tables import cell_text, printable

_ROWS = {
    "solver": "Solver",
    "principal_gain": "The principal's gain",
    "exploitability": "One agent's best gain by deviating",
    "stationarity": "Distance from a stationary point",
    "participation_shortfall": "Participation shortfall",
    "train_seconds": "Training, in seconds",
}


def verdict_html(game: str, summary: Mapping[str, Any]) -> str:
    colour = "#1a8a4f" if summary["status"] == "converged" else "#d02b3f"
    cost = f"{cell_text(summary['principal_cost'], 6)} ± {cell_text(summary['principal_cost_stderr'], 2)}"
    rows = [("The principal's cost", cost)]
    rows += [
        (label, cell_text(summary[key], 3)) for key, label in _ROWS.items() if summary.get(key) is not None
    ]
    rows += [("Failed", text) for text in summary["failures"]]
    rows += [("Notice", text) for text in summary["notices"]]
    # These classes keep MathJax from reading a user's dollar signs.
    lines = [
        '<table class="tex2jax_ignore mathjax_ignore">',
        _row("th", game, summary["status"].replace("_", " "), f"; color: {colour}"),
        *(_row("td", label, value) for label, value in rows),
        "</table>",
    ]
    return "\n".join(lines)


def _row(tag: str, label: str, value: str, style: str = "") -> str:
    cells = (
        f'<{tag} style="text-align: left{own}">{escape(printable(text))}</{tag}>'
        for text, own in ((label, ""), (value, style))
    )
    return f"<tr>{''.join(cells)}</tr>"
