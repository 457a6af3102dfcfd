"""The progress bar. In a log file it becomes a plain line now and then."""

import io
import sys
from typing import Any

from tqdm import tqdm

_LOG_SECONDS = 10


class _Lines(io.TextIOBase):
    def write(self, text: str) -> int:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)
        return len(text)


def progress_bar(name: str, done: int, total: int | None, shown: bool) -> "tqdm[Any]":
    in_log = {"file": _Lines(), "mininterval": _LOG_SECONDS, "delay": _LOG_SECONDS, "ncols": 0}
    style: dict[str, Any] = {} if sys.stderr.isatty() else in_log
    return tqdm(desc=name, initial=done, total=total, unit=" steps", leave=False, disable=not shown, **style)


def advance(bar: "tqdm[Any]", row: dict[str, Any]) -> None:
    figures = f"cost {row['principal_cost']:.4g}, residual {row['terminal_residual']:.1e}"
    bar.set_postfix_str(figures, refresh=False)
    bar.update()
