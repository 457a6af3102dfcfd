"""The files of an analysis. None has the name of a run's file."""

import math
from pathlib import Path

from stackelberg_mfg.analysis.output.figures import FIGURES, figures_of
from stackelberg_mfg.analysis.output.report import page_of, text_of
from stackelberg_mfg.analysis.output.tables import TABLES, Content, for_reading, tables_of
from stackelberg_mfg.analysis.parts import PARTS, keys_of
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.reporting.figures import pdf_bytes
from stackelberg_mfg.reporting.latex import as_latex
from stackelberg_mfg.storage.files import read_json, write_bytes, write_json, writing

NUMBERS, PAGE, EXTRAS = "analysis.json", "analysis.html", "analysis"


def write_numbers(folder: Path, content: Content) -> None:
    write_json(folder / NUMBERS, content)


def write_analysis(folder: Path, content: Content) -> None:
    """The page, tables and figures. Those of an earlier analysis that has no successor would mislead."""
    tables, figures, extras = tables_of(content), figures_of(content), folder / EXTRAS
    for name, table in tables.items():
        table.write_csv(extras / f"{name}.csv")
        write_bytes(extras / f"{name}.tex", as_latex(for_reading(table)).encode())
    for name, figure in figures.items():
        write_bytes(extras / f"{name}.pdf", pdf_bytes(figure))
    stale = [f"{name}.{kind}" for name in TABLES.keys() - tables.keys() for kind in ("csv", "tex")]
    for name in [*stale, *(f"{name}.pdf" for name in FIGURES.keys() - figures.keys())]:
        with writing(extras / name):
            (extras / name).unlink(missing_ok=True)
    page_of(content, figures).write(folder / PAGE)


def earlier_parts(folder: Path, run: Content) -> Content:
    """What the folder's analysis.json holds of this same run. Nothing, if it is another's, or is damaged."""
    try:
        stored = read_json(folder / NUMBERS)
        same = all(stored[key] == run[key] for key in ("model", "parameters", "solver", "steps"))
        if not (same and math.isclose(stored["principal_cost"], run["principal_cost"], rel_tol=1e-5)):
            return {}
        outcomes = {part: stored["parts"][part] for part in PARTS if part in stored["parts"]}
        kept = {key: stored[key] for part in outcomes for key in keys_of(part)} | {"parts": outcomes}
        text_of(run | kept, 80)
    except (InputError, LookupError, TypeError, ValueError, AttributeError):
        return {}
    return kept
