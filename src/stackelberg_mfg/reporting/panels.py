"""Single panels: a quantity over the training steps, and curves over time."""

import math
from collections.abc import Mapping, Sequence
from itertools import count, takewhile
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from stackelberg_mfg.reporting.figures import (
    EXACT,
    PALETTE,
    Array,
    colours,
    count_steps,
    finite,
    legend_entry,
    limit_zoom,
    say,
    shortened,
    use_log_scale,
)

Curves = Mapping[str, Array]

# Single precision leaves noise near 1e-7 on a curve that is zero.
_LEAST_SPAN = 1e-3
_TYPE_DASHES = ((5, 2), (1.5, 1.5), (5, 1.5, 1, 1.5), (9, 3))


def components(curves: Curves, stem: str) -> list[str]:
    """The columns of one quantity, in order: `policy` gives policy_0, policy_1 and so on."""
    if stem in curves:
        return [stem]
    return list(takewhile(curves.__contains__, (f"{stem}_{index}" for index in count())))


def add_legend(panel: Axes, lines: Sequence[Line2D], **placing: Any) -> None:
    if lines:
        panel.legend(lines, [str(line.get_label()) for line in lines], **placing)


def draw_losses(panel: Axes, steps: Array, series: Mapping[str, Array], exact: float | None = None) -> None:
    """Losses of either sign, on a linear axis that leaves out wild early values."""
    panel.set_title("Loss")
    lines = _draw_series(panel, steps, series)
    if not lines:
        return
    late = finite([values[len(values) // 5 :] for values in series.values()])
    shown = finite(list(series.values()))
    if exact is not None:
        lines.append(panel.axhline(exact, label="exact cost", **EXACT))
        late, shown = np.append(late, exact), np.append(shown, exact)
    add_legend(panel, lines)
    limit_zoom(panel, shown, _LEAST_SPAN)
    if late.size and len(steps) >= 5:
        low, high = np.percentile(late, [10, 90], method="nearest")
        low, high = (low, high) if exact is None else (min(low, exact), max(high, exact))
        reach = max(3 * (high - low), 0.5 * abs(high), 0.5 * abs(low), _LEAST_SPAN)
        bottom, top = max(shown.min(), low - reach), min(shown.max(), high + reach)
        if top - bottom < 0.5 * np.ptp(shown):
            panel.set_ylim(bottom - 0.05 * (top - bottom), top + 0.05 * (top - bottom))
            panel.set_title("Loss (extreme values cut off)")


def draw_residuals(panel: Axes, steps: Array, series: Mapping[str, Array]) -> None:
    panel.set_title("Penalty and terminal residual")
    values = finite(list(series.values()))
    logarithmic = use_log_scale(panel, "y", values[values > 0])
    if logarithmic:
        series = {label: np.where(column > 0, column, np.nan) for label, column in series.items()}
    add_legend(panel, _draw_series(panel, steps, series))
    if not logarithmic:
        limit_zoom(panel, values)


def draw_curves(
    panel: Axes,
    title: str,
    stem: str,
    curves: Curves,
    exact: Curves,
    *,
    names: Sequence[str] = (),
    unregulated: Curves | None = None,
    types: Sequence[str] = (),
) -> None:
    """Each component of a quantity over time, against the exact curve and the one without a regulator."""
    columns = components(curves, stem)
    if len(columns) > len(PALETTE):
        title += f", {len(columns)} components"
    panel.set(title=title, xlabel="t")
    time = curves["t"]
    point: dict[str, Any] = {"marker": "o", "markersize": 4} if len(time) == 1 else {}
    width = 1.8 if len(columns) <= len(PALETTE) else 0.9
    drawn, legend = [], []
    for index, (column, colour) in enumerate(zip(columns, colours(len(columns)), strict=True)):
        styles = [
            (curves, {"color": colour, "linewidth": width}),
            (exact, {**EXACT, "linewidth": width / 2}),
            (unregulated or {}, {"color": colour, "linestyle": ":"}),
        ]
        for source, style in styles:
            if column in source:
                panel.plot(time, source[column], **style, **point)
                drawn.append(source[column])
        if 1 < len(columns) <= len(PALETTE):
            legend.append(legend_entry(shortened(names[index], 18) if names else str(index), color=colour))
    if len(columns) <= 2:
        for index, (name, dashes) in enumerate(zip(types, _TYPE_DASHES, strict=False)):
            for column, colour in zip(columns, PALETTE, strict=False):
                drawn.append(curves[f"{column}_type_{index}"])
                panel.plot(time, drawn[-1], color=colour, linewidth=1, dashes=dashes, **point)
            legend.append(legend_entry(shortened(name, 18), color="grey", linewidth=1, dashes=dashes))
    if any(column in exact for column in columns):
        legend.append(legend_entry("exact", **EXACT))
    if unregulated and any(column in unregulated for column in columns):
        legend.append(legend_entry("no regulator", color="grey", linestyle=":"))
    limit_zoom(panel, drawn, _LEAST_SPAN)
    (add_legend if len(legend) <= 3 else add_legend_above)(panel, legend)


def add_legend_above(panel: Axes, lines: Sequence[Line2D]) -> None:
    """A long legend would cover curves wherever it stood, so it gets room above them."""
    across = 3 if max(len(str(line.get_label())) for line in lines) <= 12 else 2
    bottom, top = panel.get_ylim()
    panel.set_ylim(bottom, top + 0.12 * math.ceil(len(lines) / across) * (top - bottom))
    add_legend(
        panel, lines, loc="upper center", ncols=across, columnspacing=0.8, handlelength=1.3, borderaxespad=0
    )


def _draw_series(panel: Axes, steps: Array, series: Mapping[str, Array]) -> list[Line2D]:
    if not finite(list(series.values())).size:
        say(panel, "no training steps")
        return []
    count_steps(panel)
    marker = "o" if len(steps) < 10 else ""
    return [
        panel.plot(steps, values, label=label, color=colour, linewidth=1.1, marker=marker, markersize=3)[0]
        for (label, values), colour in zip(series.items(), PALETTE, strict=False)
    ]
