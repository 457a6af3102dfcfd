"""The tables of an analysis, by the names of their files."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from stackelberg_mfg.analysis.parts import PARTS
from stackelberg_mfg.reporting.tables import Table

Content = dict[str, Any]

BENCHMARKS = ("unregulated_cost", "best_constant_cost", "first_best_cost")
_ERROR = "± s.e."
_FEWER_DIGITS = {_ERROR: 2, "elasticity": 3}


def tables_of(content: Content) -> dict[str, Table]:
    """Numbers are unrounded. A table is left out if none of its parts has a result."""
    tables = {name: table(content) for name, table in TABLES.items()}
    return {name: table.without_empty_columns() for name, table in tables.items() if table}


def for_reading(table: Table) -> Table:
    """With five digits for a number, or as many as its standard error leaves."""
    rows = [list(row) for row in table.rows]
    for row in rows:
        for column, value in enumerate(row):
            if isinstance(value, float):
                has_error = table.header[column + 1 : column + 2] == [_ERROR]
                digits = _digits(value, row[column + 1] if has_error else None)
                row[column] = float(f"{value:.{_FEWER_DIGITS.get(table.header[column], digits)}g}") + 0.0
    return Table(table.header, rows)


def entries(content: Content) -> Iterator[tuple[str, float, float, float, float | None]]:
    """For each number among the parameters: its name, value, derivative, standard error and elasticity."""
    for name, slopes in content["sensitivities"].items():
        columns = [content[key][name] for key in ("parameters", "sensitivities", "sensitivities_stderr")]
        for index in np.ndindex(np.shape(slopes)):
            value, slope, stderr = (float(np.array(column, dtype=float)[index]) for column in columns)
            elasticity = content["elasticities"][name]
            label = name + "".join(f"[{i}]" for i in index)
            yield (
                label,
                value,
                slope,
                stderr,
                None if elasticity is None else float(np.array(elasticity)[index]),
            )


def _digits(value: float, stderr: float | None) -> int:
    if not (value and stderr and math.isfinite(value / stderr)):
        return 5
    return min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(stderr)) + 2, 1), 6)


def _pair(figures: Content, key: str) -> list[float | None]:
    """An exact figure has no standard error."""
    return [figures[key], figures[f"{key}_stderr"] or None]


def _mark(content: Content, part: str | None) -> str | None:
    """Tables travel without the page, so each row says if it is not to be believed."""
    own = part is None or content["parts"][part]["status"] == "converged"
    rests_on_run = part not in BENCHMARKS[:2]
    return None if own and (content["status"] == "converged" or not rests_on_run) else "not_converged"


def _costs(content: Content) -> Table | None:
    known, cost = [part for part in BENCHMARKS if content.get(part) is not None], content["principal_cost"]
    rows = [
        [PARTS[part][0], *_pair(content, part), content[part] - cost, _mark(content, part)] for part in known
    ]
    run = "Given policy" if content["fixed_policy"] else "Optimum"
    rows.insert(
        len(known) - ("first_best_cost" in known),
        [run, *_pair(content, "principal_cost"), None, _mark(content, None)],
    )
    return Table(["case", "principal's cost", _ERROR, "above the run's", "status"], rows) if known else None


def _price_of_anarchy(content: Content) -> Table | None:
    if not (figures := content.get("price_of_anarchy")):
        return None
    labels = {
        "equilibrium_cost": "In equilibrium",
        "cooperative_cost": "Cooperating",
        "difference": "Difference",
    }
    rows = [[label, *_pair(figures, key)] for key, label in labels.items()]
    rows += [] if figures["ratio"] is None else [["Ratio", figures["ratio"], None]]
    mark = _mark(content, "price_of_anarchy")
    return Table(["case", "agents' cost", _ERROR, "status"], [[*row, mark] for row in rows])


def _sensitivities(content: Content) -> Table | None:
    if not content.get("sensitivities"):
        return None
    mark = _mark(content, "sensitivities")
    rows = [[*entry[:3], entry[3] or None, entry[4], mark] for entry in entries(content)]
    return Table(["parameter", "value", "derivative", _ERROR, "elasticity", "status"], rows)


def _continuous_time(content: Content) -> Table | None:
    if not (figures := content.get("continuous_time")):
        return None
    mark, changed = _mark(content, "continuous_time_cost"), figures["compared"].replace("_", " ")
    rows = [
        [figures["dt"], *_pair(figures, "cost_at_dt"), None, mark],
        [figures["dt"] / 2, *_pair(figures, "cost_at_half_dt"), figures["policy_change"], mark],
        [0, *_pair(content, "continuous_time_cost"), None, mark],
    ]
    return Table(["dt", "principal's cost", _ERROR, f"change in {changed}", "status"], rows)


def _finite_population(content: Content) -> Table | None:
    if not (crowds := content.get("finite_population")):
        return None
    keys, mark = (
        ("principal_cost", "deviation_gain", "own_state_deviation_gain"),
        _mark(content, "finite_population"),
    )
    rows = [
        [int(size), *(x for key in keys for x in _pair(crowd, key)), mark] for size, crowd in crowds.items()
    ]
    header = [
        "agents",
        "principal's cost",
        _ERROR,
        "deviation gain",
        _ERROR,
        "on own state alone",
        _ERROR,
        "status",
    ]
    return Table(header, rows)


TABLES = {
    "costs": _costs,
    "price_of_anarchy": _price_of_anarchy,
    "sensitivities": _sensitivities,
    "continuous_time": _continuous_time,
    "finite_population": _finite_population,
}
