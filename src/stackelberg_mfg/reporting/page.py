"""A report as one HTML file, with its pictures inside and no scripts."""

from base64 import b64encode
from collections.abc import Iterable
from html import escape
from pathlib import Path

from stackelberg_mfg.reporting.tables import Table, printable
from stackelberg_mfg.storage.files import write_bytes

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 1440px; margin: 2em auto; padding: 0 1.5em; }
h1, h2, p, li, summary { overflow-wrap: anywhere; }
h1 { font-size: 1.6em; } h2 { font-size: 1.2em; margin-top: 2em; }
p, ul { max-width: 62em; }
img { display: block; max-width: 100%; margin: 0.8em 0; }
.panels { display: flex; flex-wrap: wrap; column-gap: 1.5em; } .panels img { width: 520px; }
summary { cursor: pointer; }
/* The shade at the edge shows that there is more. White that moves with the content hides it at the end. */
.scroll { overflow-x: auto; background: linear-gradient(to left, white 50%, #fff0) right / 3em 100% local,
          linear-gradient(to left, #0003, #0000) right / 0.9em 100%; background-repeat: no-repeat; }
.scroll img { mix-blend-mode: multiply; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: 0.25em 0.8em; text-align: left; white-space: pre; border-bottom: 1px solid #e3e3e3; }
th { border-bottom-color: #666; }
tbody tr:hover { background: #f4f6f8; }
.number { text-align: right; }
.good { color: #006b3c; } .bad { color: #b00020; }
@media (max-width: 600px) {
  body { margin: 1em auto; padding: 0 0.4em; }
  table { font-size: 12.5px; } th, td { padding: 0.25em 0.4em; } th { white-space: pre-wrap; }
}
"""
_LEAST_SCALE = 0.7
_STATUS_CLASS = {"converged": "good", "not_converged": "bad", "failed": "bad", "damaged": "bad"}


def _text(text: str) -> str:
    return escape(printable(text))


def _image(png: bytes, description: str, least_width: int = 0) -> str:
    source = f"data:image/png;base64,{b64encode(png).decode()}"
    return f'<img alt="{_text(description)}" style="min-width: {least_width}px" src="{source}">'


class Page:
    """Every method takes plain text, and escapes it."""

    def __init__(self, title: str) -> None:
        self._title = _text(title)
        self._parts = [f"<h1>{self._title}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{_text(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{_text(text)}</p>")

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="bad">{_text(text)}</p>')

    def bullets(self, items: Iterable[str]) -> None:
        self._parts.append(f"<ul>{''.join(f'<li>{_text(item)}</li>' for item in items)}</ul>")

    def picture(self, png: bytes, description: str, *, folded: bool = False) -> None:
        """On a narrow screen it scrolls, rather than shrink until its labels cannot be read."""
        width = int.from_bytes(png[16:20])
        image = f'<div class="scroll">{_image(png, description, round(_LEAST_SCALE * width))}</div>'
        if folded:
            image = f"<details><summary>{_text(description)}</summary>{image}</details>"
        self._parts.append(image)

    def pictures(self, panels: Iterable[tuple[bytes, str]]) -> None:
        """Single panels with their descriptions, side by side where there is room."""
        self._parts.append(f'<div class="panels">{"".join(_image(*panel) for panel in panels)}</div>')

    def table(self, table: Table) -> None:
        header, *rows = table.cells()
        numeric = table.numeric_columns()

        def line(tag: str, cells: list[str]) -> str:
            classes = [
                "number" if right else _STATUS_CLASS.get(cell, "")
                for cell, right in zip(cells, numeric, strict=True)
            ]
            tags = [
                f'<{tag} class="{c}">{_text(cell)}</{tag}>' for cell, c in zip(cells, classes, strict=True)
            ]
            return f"<tr>{''.join(tags)}</tr>\n"

        body = "".join(line("td", row) for row in rows)
        markup = f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"
        self._parts.append(f'<div class="scroll">{markup}</div>')

    def write(self, path: Path) -> None:
        lines = [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{self._title}</title><style>{_STYLE}</style></head><body>",
            *self._parts,
            "</body></html>\n",
        ]
        write_bytes(path, "\n".join(lines).encode())
