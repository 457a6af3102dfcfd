"""The progress bar. In a log file it becomes a plain line now and then."""

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

from tqdm import tqdm

_LOG_SECONDS = 10


class _Lines(io.TextIOBase):
    def write(self, text: str) -> int:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)
        return len(text)


def in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def is_watched() -> bool:
    return in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(name: str, done: int, total: int | None, shown: bool) -> "tqdm[Any]":
    style: dict[str, Any] = {"file": _Lines(), "mininterval": _LOG_SECONDS, "delay": _LOG_SECONDS, "ncols": 0}
    if is_watched():
        # A notebook shows the error stream on red.
        style = {"file": sys.stdout if in_notebook() else sys.stderr}
    return tqdm(desc=name, initial=done, total=total, unit=" steps", leave=False, disable=not shown, **style)


def advance(bar: "tqdm[Any]", row: dict[str, Any]) -> None:
    figures = f"cost {row['principal_cost']:.4g}, residual {row['terminal_residual']:.1e}"
    bar.set_postfix_str(figures, refresh=False)
    bar.update()


@contextmanager
def stages(name: str, total: int, shown: bool) -> Iterator[Callable[[str], None]]:
    """Gives a function that begins the next stage. A log gets a line for each, as they are few and long."""
    with progress_bar(name, 0, total, shown and is_watched()) as bar:
        counter = count()

        def begin(stage: str) -> None:
            bar.n = next(counter)
            announce(bar, stage)
            if shown and not is_watched():
                print(f"{name} {bar.n + 1}/{total}: {stage}", file=sys.stderr, flush=True)

        yield begin


def announce(bar: "tqdm[Any]", stage: str) -> None:
    bar.set_postfix_str(stage, refresh=is_watched())
