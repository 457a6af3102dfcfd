"""overview.png: the paper's panels for one solution."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from stackelberg_mfg.reporting.figures import PALETTE, Array, limit_zoom, panel_grid, shortened
from stackelberg_mfg.reporting.panels import components, draw_curves, draw_losses, draw_residuals
from stackelberg_mfg.reporting.result import Result
from stackelberg_mfg.reporting.tables import FIGURES, cell_text


def draw_overview(solution: Result) -> Figure:
    summary, curves, payments = solution.summary(), solution.curves, solution.payment_sample
    states = tuple(getattr(solution.game, "states", ())) if solution.unregulated_curves else ()
    titles = {
        "policy": "Policy λ",
        "mean_state": "Shares of the states" if states else "Mean state",
        "mean_value": "Mean value Y",
        "mean_control": "Mean control",
    }
    if not components(curves, "policy"):
        del titles["policy"], titles["mean_control"]
        titles = {"mean_control": "Mean control" if payments is None else "Mean effort", **titles}
    count = 2 + len(titles) + (payments is not None)

    def history(key: str) -> Array:
        return np.array([row[key] for row in solution.history], dtype=float)

    with panel_grid(count, 3 if count <= 6 else 4, title_lines=2) as (figure, panels):
        _write_title(figure, type(solution.game).__name__, summary)
        losses = {"total": history("loss"), "principal's cost": history("principal_cost")}
        draw_losses(panels[0], history("step"), losses, summary.get("exact_principal_cost"))
        residuals = {"penalty": history("penalty"), "E[R²]": history("terminal_residual")}
        draw_residuals(panels[1], history("step"), residuals)
        for panel, (stem, title) in zip(panels[2:], titles.items(), strict=False):
            draw_curves(
                panel,
                title,
                stem,
                curves,
                solution.exact_curves,
                names=states if stem == "mean_state" else (),
                unregulated=solution.unregulated_curves if stem in ("mean_state", "mean_control") else None,
            )
        if payments is not None:
            panels[-1].plot(*payments, ".", color=PALETTE[0], markersize=3, markeredgewidth=0, alpha=0.5)
            panels[-1].set(title="Payment ξ", xlabel="final state X_T")
            limit_zoom(panels[-1], payments[1], 1e-3)
    return figure


def _write_title(figure: Figure, game: str, summary: Mapping[str, Any]) -> None:
    status = summary["status"]
    facts = [f"cost {cell_text(summary['principal_cost'])} ± {summary['principal_cost_stderr']:.2g}"]
    facts += [
        f"{FIGURES[key]} {cell_text(summary[key], digits=2)}"
        for key in ("exploitability", "policy_error", "effort_error")
        if summary.get(key) is not None
    ]
    inch = 1 / figure.get_figheight()
    figure.suptitle(
        f"{shortened(game, 50)}, solver={summary['solver']}: {status.replace('_', ' ')}",
        y=1 - 0.08 * inch,
        color="black" if status == "converged" else "#b00020",
        fontweight="bold",
    )
    figure.text(0.5, 1 - 0.33 * inch, "    ".join(facts), ha="center", va="top", color="#444444")
