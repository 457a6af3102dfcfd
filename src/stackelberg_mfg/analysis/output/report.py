"""An analysis in words and tables, for a page and for the terminal."""

import json
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

from matplotlib.figure import Figure

from stackelberg_mfg.analysis.output.tables import BENCHMARKS, Content, for_reading, tables_of
from stackelberg_mfg.analysis.parts import PARTS
from stackelberg_mfg.reporting.figures import png_bytes
from stackelberg_mfg.reporting.page import Page
from stackelberg_mfg.reporting.tables import printable


class _Section(NamedTuple):
    title: str
    parts: tuple[str, ...]
    table: str
    figures: tuple[str, ...]
    meaning: str


_SECTIONS = (
    _Section(
        "What the policy gains",
        BENCHMARKS,
        "costs",
        (),
        "The principal's cost with no policy, and with the best one that never changes. With a payment, the "
        "first best is her cost if she could dictate the agents' control.",
    ),
    _Section(
        "Price of anarchy",
        ("price_of_anarchy",),
        "price_of_anarchy",
        (),
        "The agents' mean cost in equilibrium, and when they cooperate under the same policy.",
    ),
    _Section(
        "Sensitivities",
        ("sensitivities",),
        "sensitivities",
        ("sensitivities",),
        "The derivative of the principal's cost in each parameter, by the adjoint. The elasticity is "
        "parameter × derivative / cost. A standard error covers sampling, and not the answer's own error.",
    ),
    _Section(
        "Continuous time",
        ("continuous_time_cost",),
        "continuous_time",
        ("continuous_time",),
        "The row for dt = 0 is Richardson's extrapolation. The change is a root mean square over time.",
    ),
    _Section(
        "Finite populations",
        ("finite_population",),
        "finite_population",
        ("finite_population", "deviation_gain"),
        "Independent agents play the mean field's control. One who deviates moves the crowd, and watches it.",
    ),
)


def page_of(content: Content, figures: dict[str, Figure]) -> Page:
    page, tables = Page(f"Analysis of {content['model']}"), tables_of(content)
    page.paragraph(_headline(content))
    if content["status"] != "converged":
        page.warning(_doubt(content))
    for section in _sections(content):
        page.heading(section.title)
        if section.table in tables:
            page.paragraph(section.meaning)
            page.table(for_reading(tables[section.table]))
        for text, is_fault in _remarks(content, section):
            (page.warning if is_fault else page.paragraph)(text)
        drawn = [figures[name] for name in section.figures if name in figures]
        page.pictures([(png_bytes(figure, dpi=200), figure.axes[0].get_title()) for figure in drawn])
    page.heading("The game")
    page.paragraph(" ".join(f"{name}={_compact(value)}" for name, value in content["parameters"].items()))
    page.paragraph(
        "Bars in the figures reach two standard errors to each side. The folder analysis holds the tables as "
        "CSV and LaTeX, and the figures as PDF."
    )
    return page


def text_of(content: Content, width: int) -> str:
    def wrapped(text: str) -> str:
        return textwrap.fill(printable(text), width)

    lines, tables = [wrapped(f"{content['model']}. {_headline(content)}")], tables_of(content)
    if content["status"] != "converged":
        lines.append(wrapped(_doubt(content)))
    for section in _sections(content):
        lines += ["", section.title.upper()]
        lines += [for_reading(tables[section.table]).text()] if section.table in tables else []
        lines += [wrapped(text) for text, _ in _remarks(content, section)]
    return "\n".join(lines)


def _sections(content: Content) -> list[_Section]:
    return [section for section in _SECTIONS if content["parts"].keys() & section.parts]


def _headline(content: Content) -> str:
    stderr = content["principal_cost_stderr"]
    cost = f"{content['principal_cost']:.6g}" + (f" ± {stderr:.2g}" if stderr else "")
    return f"The run's cost is {cost}, from solver={content['solver']}. Its status is {content['status']}."


def _doubt(content: Content) -> str:
    return " ".join(
        ["The run failed its certificate, and so does all that rests on it.", *content["failures"]]
    )


def _remarks(content: Content, section: _Section) -> Iterator[tuple[str, bool]]:
    """Sentences, and whether each tells of a fault."""
    for part in filter(content["parts"].__contains__, section.parts):
        outcome, label = content["parts"][part], f"{PARTS[part][0]}: " * (len(section.parts) > 1)
        if outcome["reason"]:
            text = " ".join([outcome["reason"], *outcome["failures"]])
            yield label + text, outcome["status"] != "not_applicable"
        level = content.get(part.replace("_cost", "_policy")) if part in BENCHMARKS else None
        notes = [f"λ = {', '.join(f'{value:.4g}' for value in level)}."] if level else []
        if notes := notes + outcome["notes"]:
            yield label + " ".join(notes), False


def _compact(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
