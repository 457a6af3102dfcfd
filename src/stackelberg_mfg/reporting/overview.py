"""overview.png: training, the mean curves and the population of one solution."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stackelberg_mfg.reporting.figures import PALETTE, Array, limit_zoom, panel_grid, shortened
from stackelberg_mfg.reporting.panels import components, draw_curves, draw_losses, draw_residuals
from stackelberg_mfg.reporting.population_panels import Drawing, population_panels
from stackelberg_mfg.reporting.result import Result, action_names, state_names, type_names
from stackelberg_mfg.reporting.tables import FIGURES, cell_text


def draw_overview(solution: Result) -> Figure:
    summary = solution.summary()
    drawings = _training_panels(solution, summary)
    drawings += [*curve_panels(solution), *payment_panels(solution), *population_panels(solution)]
    columns = min((4, 3), key=lambda count: -len(drawings) % count) if len(drawings) <= 9 else 4
    with panel_grid(len(drawings), columns, title_lines=2) as (figure, panels):
        _write_title(figure, type(solution.game).__name__, summary)
        for draw, panel in zip(drawings, panels, strict=True):
            draw(panel)
    return figure


def _training_panels(solution: Result, summary: Mapping[str, Any]) -> list[Drawing]:
    def history(key: str) -> Array:
        return np.array([row[key] for row in solution.history], dtype=float)

    steps, cost = history("step"), {"principal's cost": history("principal_cost")}
    losses = partial(draw_losses, steps=steps, exact=summary.get("exact_principal_cost"))
    if summary["solver"] == "bellman" or not history("terminal_residual").any():
        # On tables and under an explicit payment, every step is an equilibrium.
        return [partial(losses, series=cost)]
    residuals = {"penalty": history("penalty"), "E[R²]": history("terminal_residual")}
    return [
        partial(losses, series={"total": history("loss"), **cost}),
        partial(draw_residuals, steps=steps, series=residuals),
    ]


def curve_panels(solution: Result) -> list[Drawing]:
    curves, game = solution.curves, solution.game
    names = {"mean_state": state_names(game), "mean_control": action_names(game)}
    titles = {
        "policy": "Policy λ",
        "mean_state": "Shares of the states" if names["mean_state"] else "Mean state",
        "mean_value": "Mean value Y",
        "mean_control": "Shares of the actions" if names["mean_control"] else "Mean control",
        "price": "Price",
        "stock": "Shared stock",
    }
    if not components(curves, "policy") and solution.payment_sample is not None:
        del titles["mean_control"]
        titles = {"mean_control": "Mean effort", **titles}
    if len(names["mean_state"]) > len(PALETTE):
        del titles["mean_state"]  # The table of the law shows them better.
    return [
        partial(
            draw_curves,
            title=title,
            stem=stem,
            curves=curves,
            exact=solution.exact_curves,
            names=names.get(stem, ()),
            unregulated=solution.unregulated_curves if stem in names else None,
            types=type_names(game) if stem.startswith("mean") else (),
        )
        for stem, title in titles.items()
        if components(curves, stem)
    ]


def payment_panels(solution: Result) -> list[Drawing]:
    sample = solution.payment_sample
    return [] if sample is None else [partial(_draw_payments, payments=sample)]


def _draw_payments(panel: Axes, payments: tuple[Array, Array]) -> None:
    panel.plot(*payments, ".", color=PALETTE[0], markersize=3, markeredgewidth=0, alpha=0.5)
    panel.set(title="Payment ξ", xlabel="final state X_T")
    limit_zoom(panel, payments[1], 1e-3)


def _write_title(figure: Figure, game: str, summary: Mapping[str, Any]) -> None:
    status = summary["status"]
    facts = [f"cost {cell_text(summary['principal_cost'])}"]
    if summary["principal_cost_stderr"]:
        facts[0] += f" ± {summary['principal_cost_stderr']:.2g}"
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
