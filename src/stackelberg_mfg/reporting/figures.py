"""The look that all figures share. They are drawn without pyplot, so they need no screen."""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#8c8c00")
EXACT: dict[str, Any] = {"color": "black", "linestyle": (0, (4, 3)), "linewidth": 1.0, "zorder": 3}

_STYLE: Any = {
    # Users' names reach titles and legends, and a dollar sign in one is a dollar sign.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    # A fixed height spares matplotlib from measuring every tick label to place the title.
    "axes.titley": 1.0,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "font.size": 9,
    "grid.color": "#e8e8e8",
    "legend.edgecolor": "none",
    "legend.fontsize": 8,
    "lines.linewidth": 1.6,
    # TrueType, as journals refuse the default's Type 3 fonts.
    "pdf.fonttype": 42,
}
_PANEL_WIDTH, _PANEL_HEIGHT, _LINE_HEIGHT = 3.6, 2.75, 0.2


class _Shown(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure without pyplot, which would show it a second time."""
        return png_bytes(self)


@contextmanager
def panel_grid(
    count: int, columns: int, *, title_lines: int = 0, legend: Sequence[Line2D] = (), scale: float = 1.0
) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure of `count` panels, with room for a title above and with a legend below.

    The margins are fixed, because a layout engine would double the time that a figure takes.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    across, up = scale * _PANEL_WIDTH, scale * _PANEL_HEIGHT
    width = columns * across
    widest_label = max((len(str(line.get_label())) for line in legend), default=0)
    legend_columns = max(1, int(width / (0.7 + 0.068 * widest_label)))
    below = _LINE_HEIGHT * math.ceil(len(legend) / legend_columns) + 0.1 * bool(legend)
    above = _LINE_HEIGHT * title_lines + 0.1 * bool(title_lines)
    height = rows * up + above + below
    with rc_context(_STYLE):
        figure = _Shown(figsize=(width, height), dpi=100)
        FigureCanvasAgg(figure)
        panels = []
        for index in range(count):
            row, column = divmod(index, columns)
            left, bottom = column * across + 0.7, below + (rows - 1 - row) * up + 0.5
            box = (left / width, bottom / height, (across - 0.9) / width, (up - 0.85) / height)
            panels.append(figure.add_axes(box))
            panels[-1].locator_params(nbins=5)
        if legend:
            labels = [str(line.get_label()) for line in legend]
            figure.legend(legend, labels, loc="lower center", ncols=legend_columns, frameon=False)
        yield figure, panels


def colours(count: int) -> list[Any]:
    if count <= len(PALETTE):
        return list(PALETTE[:count])
    if count <= 20:
        return list(colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)][:count]))
    return list(colormaps["viridis"](np.linspace(0, 0.92, count)))


def legend_entry(label: str, **style: Any) -> Line2D:
    return Line2D([], [], label=shortened(label, 70), **style)


def shortened(text: str, length: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= length else text[: length - 1] + "…"


def finite(values: ArrayLike) -> Array:
    """The values that an axis can show."""
    flat = np.asarray(values, dtype=float).ravel()
    shown: Array = flat[np.abs(flat) < 1e100]
    return shown


def say(panel: Axes, message: str) -> None:
    """Fill a panel that has nothing to show."""
    panel.text(0.5, 0.5, message, ha="center", va="center", color="grey", transform=panel.transAxes)
    panel.set(xticks=[], yticks=[])


def use_log_scale(panel: Axes, axis_name: str, values: ArrayLike) -> bool:
    """Make an axis logarithmic if its values are positive and span a factor of ten."""
    shown = finite(values)
    if not shown.size or shown.min() <= 0 or shown.max() < 10 * shown.min():
        return False
    panel.set(**{f"{axis_name}scale": "log"})
    axis = panel.xaxis if axis_name == "x" else panel.yaxis
    few_decades = shown.max() < 100 * shown.min()
    axis.set_major_locator(LogLocator(subs=(1, 3) if few_decades else (1,), numticks=7))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())
    return True


def limit_zoom(panel: Axes, values: ArrayLike, least_span: float = 0.0) -> None:
    """Keep a curve that is constant up to rounding looking constant."""
    shown = finite(values)
    if shown.size:
        span = max(least_span, 0.02 * np.abs(shown).max()) or 1.0
        if np.ptp(shown) < span:
            centre = (shown.min() + shown.max()) / 2
            panel.set_ylim(centre - 0.55 * span, centre + 0.55 * span)


def count_steps(panel: Axes) -> None:
    panel.set_xlabel("training step")
    panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))


def png_bytes(figure: Figure, dpi: int = 100) -> bytes:
    return _saved(figure, format="png", dpi=dpi)


def pdf_bytes(figure: Figure) -> bytes:
    return _saved(figure, format="pdf", metadata={"CreationDate": None})


def _saved(figure: Figure, **options: Any) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings(), rc_context(_STYLE):
        # A name in a script that the font lacks is drawn as boxes, which says enough.
        warnings.filterwarnings("ignore", message="Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(buffer, **options)
    return buffer.getvalue()
