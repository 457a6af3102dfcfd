"""A measured rate of convergence beside the paper's bound, as a row of a table and as a panel."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import linregress

from stackelberg_mfg.reporting.figures import EXACT, PALETTE, legend_entry, panel_grid, use_log_scale
from stackelberg_mfg.reporting.panels import add_legend
from stackelberg_mfg.reporting.tables import Table
from stackelberg_mfg.studies.fixed_control import Gaps


@dataclass(frozen=True)
class Rate:
    theorem: int
    key: str
    quantity: str
    gaps: Gaps
    # The exponent of the key in the paper's bound, if it gives one for this quantity.
    bound: Fraction | None

    def fit(self) -> tuple[float, float]:
        """The least-squares slope in logarithmic axes, and its standard error from the points' scatter."""
        line = linregress(np.log(self.gaps.values), np.log(self.gaps.gap))
        return float(line.slope), float(line.stderr)


def rates_table(rates: Sequence[Rate]) -> Table:
    rows = [
        [
            rate.theorem,
            rate.quantity,
            f"{rate.key} = {rate.gaps.values.min():g} … {rate.gaps.values.max():g}",
            "{:.2f} ± {:.2f}".format(*rate.fit()),
            "none given" if rate.bound is None else str(rate.bound),
        ]
        for rate in rates
    ]
    return Table(["theorem", "quantity", "against", "fitted slope", "slope of the paper's bound"], rows)


def draw_rates(rates: Sequence[Rate]) -> Figure:
    theorems = sorted({rate.theorem for rate in rates})
    with panel_grid(len(theorems), 2, scale=1.25) as (figure, panels):
        for panel, theorem in zip(panels, theorems, strict=True):
            own = [rate for rate in rates if rate.theorem == theorem]
            panel.set(title=f"Theorem {theorem}", xlabel=own[0].key)
            legend = []
            for rate, colour in zip(own, PALETTE, strict=False):
                x, y = rate.gaps.values, rate.gaps.gap
                panel.errorbar(x, y, rate.gaps.stderr, color=colour, marker="o", markersize=4)
                legend.append(legend_entry(f"{rate.quantity}: slope {rate.fit()[0]:.2f}", color=colour))
                if rate.bound is not None:
                    # The bound's constant is unknown, so its line starts from the coarsest point.
                    panel.plot(x, y[0] * (x / x[0]) ** float(rate.bound), **EXACT)
                    legend.append(legend_entry(f"paper's bound: slope {rate.bound}", **EXACT))
            gaps = np.concatenate([rate.gaps.gap for rate in own])
            use_log_scale(panel, "x", own[0].gaps.values)
            if use_log_scale(panel, "y", gaps):
                panel.set_ylim(gaps.min() / (gaps.max() / gaps.min()) ** 0.3, 2 * gaps.max())
            add_legend(panel, legend)
    return figure
