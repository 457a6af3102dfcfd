"""The figures of an analysis. Each is one panel, which suits a paper's column and a phone."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stackelberg_mfg.analysis.output.tables import Content, entries
from stackelberg_mfg.reporting.figures import (
    EXACT,
    PALETTE,
    colours,
    limit_zoom,
    panel_grid,
    shortened,
    use_log_scale,
)
from stackelberg_mfg.reporting.tables import printable

_MOST_BARS, _MOST_CURVES = 14, 6


def figures_of(content: Content) -> dict[str, Figure]:
    """By the names of their files."""
    figures = {}
    for name, (part, draw) in FIGURES.items():
        if content.get(part):
            with panel_grid(1, 1, scale=1.25) as (figure, (panel,)):
                if draw(panel, content):
                    if content["status"] != "converged" or content["parts"][part]["status"] != "converged":
                        panel.set_title(f"{panel.get_title()} (not converged)")
                    figures[name] = figure
    return figures


def _sensitivities(panel: Axes, content: Content) -> bool:
    rows = list(entries(content))
    relative = rows[0][4] is not None
    cost = content["principal_cost"] if relative else 1.0
    bars = [
        (name, value * slope / cost, abs(value * stderr / cost)) for name, value, slope, stderr, _ in rows
    ]
    least = 1e-3 * max(abs(bar[1]) for bar in bars)
    bars = sorted((bar for bar in bars if abs(bar[1]) > least), key=lambda bar: abs(bar[1]))[-_MOST_BARS:]
    if not bars:
        return False
    names, sizes, errors = zip(*bars, strict=True)
    labels = [shortened(printable(name), 22) for name in names]
    shades = [PALETTE[size > 0] for size in sizes]
    panel.barh(range(len(bars)), sizes, 0.7, xerr=2 * np.array(errors), color=shades, zorder=2)
    panel.set_yticks(range(len(bars)), labels, parse_math=False)
    panel.axvline(0, color="black", linewidth=0.8)
    panel.grid(False, axis="y")
    panel.set(title="What the cost depends on", xlabel="elasticity" if relative else "parameter × derivative")
    box = panel.get_position()
    left = max(box.x0, 0.05 + 0.018 * max(map(len, labels)))
    panel.set_position((left, box.y0, box.x1 - left, box.height))
    return True


def _continuous_time(panel: Axes, content: Content) -> bool:
    figures = content["continuous_time"]
    dt, name = figures["dt"], figures["compared"].replace("_", " ")
    coarse, fine = (np.array(figures[key], dtype=float)[:_MOST_CURVES] for key in ("at_dt", "at_half_dt"))
    for index, colour in enumerate(colours(len(coarse))):
        label = f"dt = {dt:g}" + f", component {index}" * (len(coarse) > 1)
        panel.plot(np.arange(coarse.shape[1]) * dt, coarse[index], color=colour, label=label)
    for index, curve in enumerate(fine):
        panel.plot(
            np.arange(len(curve)) * dt / 2, curve, label=None if index else f"dt = {dt / 2:g}", **EXACT
        )
    limit_zoom(panel, fine)
    panel.set(title=f"The {name} under half the time step", xlabel="t", ylabel=name)
    panel.legend()
    return True


def _by_size(content: Content, key: str) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The sizes at which the figure is known, the figures, and twice their standard errors."""
    known = {
        int(size): crowd for size, crowd in content["finite_population"].items() if crowd[key] is not None
    }
    values, errors = (
        np.array([crowd[name] for crowd in known.values()], float) for name in (key, f"{key}_stderr")
    )
    return list(known), values, 2 * errors


def _finite_cost(panel: Axes, content: Content) -> bool:
    sizes, costs, errors = _by_size(content, "principal_cost")
    panel.errorbar(sizes, costs, errors, color=PALETTE[0], marker="o", capsize=3, label="N agents")
    panel.axhline(content["principal_cost"], label="mean field", **EXACT)
    use_log_scale(panel, "x", sizes)
    panel.set(title="The principal's cost among N agents", xlabel="N", xticks=sizes)
    panel.legend()
    return True


def _deviation_gain(panel: Axes, content: Content) -> bool:
    drawn = []
    labels = {"deviation_gain": "watching the crowd", "own_state_deviation_gain": "on her own state alone"}
    for (key, label), colour in zip(labels.items(), PALETTE, strict=False):
        sizes, gains, errors = _by_size(content, key)
        if (positive := gains > 0).any():
            bars = [np.minimum(errors, 0.9 * gains)[positive], errors[positive]]
            where = np.array(sizes)[positive]
            panel.errorbar(where, gains[positive], bars, color=colour, marker="o", capsize=3, label=label)
            drawn += gains[positive].tolist()
    if not drawn:
        return False
    sizes = [int(size) for size in content["finite_population"]]
    use_log_scale(panel, "x", sizes)
    use_log_scale(panel, "y", drawn)
    panel.set(title="What one of N agents gains by deviating", xlabel="N", xticks=sizes)
    panel.legend()
    return True


# Each with the part that it shows, and a function that says whether it had anything to draw.
FIGURES: dict[str, tuple[str, Callable[[Axes, Content], bool]]] = {
    "sensitivities": ("sensitivities", _sensitivities),
    "continuous_time": ("continuous_time_cost", _continuous_time),
    "finite_population": ("finite_population", _finite_cost),
    "deviation_gain": ("finite_population", _deviation_gain),
}
