"""Panels on the population: its law over time, and the control as a function of time and state."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtr

from stackelberg_mfg.reporting.figures import PALETTE, Array, colours, legend_entry, limit_zoom, shortened
from stackelberg_mfg.reporting.panels import add_legend, add_legend_above, components
from stackelberg_mfg.reporting.result import Result, action_names, state_names, type_names

Drawing = Callable[[Axes], None]

_AGENTS = (512, 4000)
_BANDS = ((0.05, 0.95), (0.25, 0.75))
_SLICES, _MOST_DATES = 20, 50
# More would crowd the figure.
_MOST_COMPONENTS, _MOST_CONTROL_PANELS = 2, 4


def population_panels(solution: Result) -> list[Drawing]:
    names = type_names(solution.game)
    return (_of_finite_states if state_names(solution.game) else _of_diffusion)(solution, names)


def _of_diffusion(solution: Result, names: Sequence[str]) -> list[Drawing]:
    """From one simulation, so that controls that read the path, or many components, are shown too."""
    paths = solution.simulate(int(np.clip(solution.settings.N or _AGENTS[1], *_AGENTS)))
    members = [paths.types == index for index in range(len(names))] or [np.full(paths.states.shape[1], True)]
    m, d = paths.states.shape[-1], paths.controls.shape[-1]
    spreads = sum(paths.states[:, own].std(1).mean(0) for own in members if own.any())
    shown = [int(i) for i in np.argsort(spreads < 1e-9, kind="stable")[:_MOST_COMPONENTS]]
    note = ", on one common path" if solution.game.rho else ": median, 50 % and 90 %"
    drawings: list[Drawing] = []
    for i in shown:
        groups = [paths.states[:, own, i] for own in members]
        title = f"Law of {_symbol('X', i, m)}{note}"
        drawings.append(partial(_draw_bands, title=title, t=paths.t, groups=groups, names=names))
    pairs = [(j, index) for j in range(min(d, _MOST_COMPONENTS)) for index in range(len(members))]
    for j, index in pairs[:_MOST_CONTROL_PANELS]:
        x, alpha = paths.states[:-1, members[index]], paths.controls[:, members[index], j]
        i = _most_telling(x, alpha)
        title = f"Control {_symbol('α', j, d)}" + (f", {shortened(names[index], 20)}" if names else "")
        drawings.append(
            partial(_draw_control, title=title, label=_symbol("X", i, m), t=paths.t, x=x[..., i], alpha=alpha)
        )
    return drawings


def _symbol(letter: str, index: int, count: int) -> str:
    return letter if count == 1 else f"{letter}[{index}]"


def _most_telling(x: Array, alpha: Array) -> int:
    """The component of the state that explains most of how the control differs among agents."""
    if not alpha.size:
        return 0
    x, alpha = x - x.mean(1, keepdims=True), alpha - alpha.mean(1, keepdims=True)
    explained = (x * alpha[..., None]).sum(1) ** 2 / ((x**2).sum(1) + 1e-300)
    return int(explained.sum(0).argmax())


def _draw_bands(panel: Axes, title: str, t: Array, groups: Sequence[Array], names: Sequence[str]) -> None:
    panel.set(title=title, xlabel="t")
    legend, drawn = [], []
    for index, (x, colour) in enumerate(zip(groups, colours(len(groups)), strict=True)):
        if not x.size:
            continue
        for band in _BANDS:
            drawn.append(np.quantile(x, band, axis=1))
            panel.fill_between(t, *drawn[-1], color=colour, alpha=0.2, linewidth=0)
        panel.plot(t, np.median(x, 1), color=colour)
        legend += [legend_entry(shortened(names[index], 18), color=colour)] if names else []
    limit_zoom(panel, drawn, 1e-3)
    add_legend(panel, legend[: len(PALETTE)])


def _draw_control(panel: Axes, title: str, label: str, t: Array, x: Array, alpha: Array) -> None:
    """Each date's agents in slices by their state, each coloured by its mean control."""
    panel.set(title=title, xlabel="t", ylabel=label)
    if not x.size:
        return
    dates = np.unique(np.linspace(0, len(x), _MOST_DATES + 1).astype(int))
    # Evenly wide for a normal law, so that the tails are not one slice each.
    levels = ndtr(np.linspace(-2.3, 2.3, _SLICES + 1))
    edges = np.quantile(x[dates[:-1]], levels, axis=1).T
    # Agents who share one state would otherwise have no thickness.
    least = 0.012 * (np.ptp(edges) or abs(edges).max() or 1.0)
    edges[:, 0], edges[:, -1] = edges[:, 0] - least, edges[:, -1] + least
    cuts = (levels * x.shape[1]).astype(int)
    boxes, means = [], []
    for date, after, own in zip(dates, dates[1:], edges, strict=False):
        ordered = alpha[date, np.argsort(x[date])]
        means += list(np.add.reduceat(ordered, cuts)[:-1] / np.maximum(np.diff(cuts), 1))
        boxes += [
            [(t[date], low), (t[after], low), (t[after], high), (t[date], high)]
            for low, high in pairwise(own)
        ]
    colouring = _colouring(np.array(means))
    panel.add_collection(PolyCollection(boxes, array=means, linewidths=0, antialiased=False, **colouring))
    panel.autoscale_view()
    _add_colour_bar(panel, colouring)


def _of_finite_states(solution: Result, names: Sequence[str]) -> list[Drawing]:
    curves, game = solution.curves, solution.game
    t, actions = np.append(curves["t"], game.T), action_names(game)
    laws: list[Drawing] = []
    controls: list[Drawing] = []
    for index, name in list(enumerate(names or [""]))[:_MOST_CONTROL_PANELS]:
        of_type, suffix = (f", {shortened(name, 20)}", f"_type_{index}") if names else ("", "")
        shares = np.array([curves[column + suffix] for column in components(curves, "mean_state")])
        table = partial(_draw_table, t=t, states=game.states)
        laws.append(partial(table, title=f"Law of the state{of_type}", values=shares))
        alpha = solution.control(curves["t"], list(game.states), **({"type": index} if names else {}))
        if len(actions):
            title = f"Likeliest action{of_type}"
            controls.append(partial(table, title=title, values=alpha.argmax(-1).T, actions=actions))
            continue
        for j, values in enumerate(alpha.T[:_MOST_COMPONENTS]):
            title = f"Control {_symbol('α', j, alpha.shape[-1])}{of_type}"
            controls.append(partial(table, title=title, values=values))
    return laws + controls[:_MOST_CONTROL_PANELS]


def _draw_table(
    panel: Axes, title: str, t: Array, states: Sequence[str], values: Array, actions: Sequence[str] = ()
) -> None:
    """`values` has a row for each state."""
    panel.set(title=title, xlabel="t")
    panel.grid(False)
    colouring = _colouring(values)
    if len(actions):
        colouring = {
            "cmap": ListedColormap(colours(len(actions))),
            "norm": Normalize(-0.5, len(actions) - 0.5),
        }
    box = (t[0], t[-1], -0.5, len(states) - 0.5)
    panel.imshow(values, extent=box, origin="lower", aspect="auto", interpolation="nearest", **colouring)
    rows = range(0, len(states), -(-len(states) // 10))
    panel.set_yticks(rows, [shortened(states[row], 9) for row in rows])
    if 0 < len(actions) <= len(PALETTE):
        entries = zip(actions, PALETTE, strict=False)
        add_legend_above(
            panel, [legend_entry(shortened(name, 14), color=c, linewidth=6) for name, c in entries]
        )
    else:
        _add_colour_bar(panel, colouring)


def _colouring(values: Array) -> dict[str, Any]:
    """Diverging colours for values of both signs. A constant does not show its rounding."""
    low, high = np.nanquantile(values, [0.005, 0.995])
    if low < -0.1 * high and high > -0.1 * low and high - low > 1e-6:
        return {"cmap": colormaps["coolwarm"], "norm": Normalize(-max(-low, high), max(-low, high))}
    margin = max(0.0, max(1e-3, 0.02 * abs(high)) - (high - low)) / 2
    return {"cmap": colormaps["viridis"], "norm": Normalize(low - margin, high + margin)}


def _add_colour_bar(panel: Axes, colouring: dict[str, Any]) -> None:
    box = panel.get_position()
    panel.set_position((box.x0, box.y0, 0.86 * box.width, box.height))
    bar = panel.inset_axes((1.03, 0, 0.04, 1))
    panel.figure.colorbar(ScalarMappable(**colouring), cax=bar, ticks=MaxNLocator(4), format="%.3g")
    bar.tick_params(labelsize=7.5, length=2, pad=1)
