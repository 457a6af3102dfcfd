"""A table for a paper. It needs no package, and text in it stays text."""

import unicodedata

from stackelberg_mfg.reporting.tables import Table, is_number

_SPELLED = {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "–": "--",
    # After the end of a row, these would be taken for its options.
    "[": "{[}",
    "*": "{*}",
    # Against ligatures.
    "-": "-{}",
    "`": "{`}",
} | {letter: f"\\{letter}" for letter in "#$%&_{}"}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def as_latex(table: Table) -> str:
    header, *rows = (
        " & ".join(
            _number(text) if is_number(value) else _text(text) for value, text in zip(*pair, strict=True)
        )
        for pair in zip([table.header, *table.rows], table.cells(), strict=True)
    )
    columns = "".join("r" if numeric else "l" for numeric in table.numeric_columns())
    lines = [r"\hline", rf"{header} \\", r"\hline", *(rf"{row} \\" for row in rows), r"\hline"]
    return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *lines, r"\end{tabular}", ""])


def _number(text: str) -> str:
    mantissa, _, exponent = text.partition("e")
    return rf"${mantissa} \times 10^{{{int(exponent)}}}$" if exponent else f"${mantissa}$"


def _text(text: str) -> str:
    return "".join(_greek(letter) if letter in _GREEK else _SPELLED.get(letter, letter) for letter in text)


def _greek(letter: str) -> str:
    """pdfLaTeX has these only as symbols."""
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return f"$\\{name.capitalize() if letter.isupper() else name.lower()}$"
