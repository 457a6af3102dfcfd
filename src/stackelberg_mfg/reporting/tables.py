"""One table, written for the terminal, for Markdown and for spreadsheets. Text stays text in each."""

import json
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stackelberg_mfg.storage.files import write_csv

# The figures of summary.json that tables show, with their headings.
FIGURES = {
    "principal_cost": "cost",
    "principal_cost_stderr": "± s.e.",
    "exact_principal_cost": "exact cost",
    "policy_error": "policy error",
    "effort_error": "effort error",
    "exploitability": "exploitability",
    "terminal_residual": "E[R²]",
    "train_seconds": "seconds",
}


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def cell_text(value: Any, digits: int = 5) -> str:
    if value is None:
        return "–"
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return printable(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))


def printable(text: str) -> str:
    """`text` on one line, with control characters spelled out, so that a terminal obeys none."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def rounded(key: str, value: Any) -> Any:
    """A figure of summary.json, to the digits that a reader needs."""
    digits = {"principal_cost": 5, "exact_principal_cost": 5, "train_seconds": 3}.get(key, 2)
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def numeric_columns(self) -> list[bool]:
        columns = range(len(self.header))
        return [all(is_number(row[i]) or row[i] is None for row in self.rows) for i in columns]

    def cells(self) -> list[list[str]]:
        """The header and the rows, as text. Numbers are not rounded further."""
        return [[cell_text(value, digits=12) for value in row] for row in [self.header, *self.rows]]

    def without_empty_columns(self) -> "Table":
        kept = [i for i in range(len(self.header)) if any(row[i] is not None for row in self.rows)]
        return Table([self.header[i] for i in kept], [[row[i] for i in kept] for row in self.rows])

    def text(self) -> str:
        lines = self.cells()
        widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        layout = list(zip(widths, self.numeric_columns(), strict=True))
        return "\n".join(
            "  ".join(_padded(cell, *place) for cell, place in zip(line, layout, strict=True)).rstrip()
            for line in lines
        )

    def markdown(self) -> str:
        lines = [[re.sub(r"([\\`*|<>\[\]$&~])", r"\\\1", cell) for cell in line] for line in self.cells()]
        lines.insert(1, ["---:" if numeric else "---" for numeric in self.numeric_columns()])
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)

    def write_csv(self, path: Path) -> None:
        header = [_spreadsheet_cell(name) for name in self.header]
        write_csv(path, header, ([_spreadsheet_cell(value) for value in row] for row in self.rows))


def _spreadsheet_cell(value: Any) -> Any:
    if value is None or is_number(value):
        return value
    text = cell_text(value)
    # A spreadsheet runs a cell that starts with one of these. An apostrophe makes it text.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(letter) else 1 + (unicodedata.east_asian_width(letter) in "WF")
        for letter in text
    )


def _padded(text: str, width: int, to_the_right: bool) -> str:
    padding = " " * (width - _width(text))
    return padding + text if to_the_right else text + padding
