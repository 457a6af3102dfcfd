"""Files that are replaced whole or not at all, and that say which format they are in."""

import csv
import io
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from stackelberg_mfg.errors import InputError

FORMAT_VERSION = 2


class WriteError(InputError):
    """The disk refused a file. What the folder held before is intact."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into a message."""
    try:
        yield
    except OSError as error:
        raise WriteError(
            f"Cannot write {path}: {error.strerror or error}. The files already there are intact."
        ) from error


def write_bytes(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            # Made anew, so that a link left under this name is not written through.
            partial.unlink(missing_ok=True)
            with partial.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            with suppress(OSError):
                partial.unlink(missing_ok=True)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(rows)
    write_bytes(path, text.getvalue().encode())


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    versioned = in_standard_json({"format_version": FORMAT_VERSION, **content})
    write_bytes(path, (json.dumps(versioned, indent=2) + "\n").encode())


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}.") from error
    return checked_format(path, content)


def checked_format(path: Path, content: object) -> dict[str, Any]:
    if not isinstance(content, dict) or not isinstance(content.get("format_version"), int):
        raise InputError(f"{path} was not written by stackelberg-mfg: it lacks a whole format_version.")
    # Format 2 only added keys to the JSON files. `checkpoint` migrates its own.
    if not 1 <= content["format_version"] <= FORMAT_VERSION:
        raise InputError(
            f"{path} is in format {content['format_version']}, but this version of stackelberg-mfg reads "
            f"formats 1 to {FORMAT_VERSION}. Install the version that wrote it."
        )
    return content


def in_standard_json(value: Any) -> Any:
    """`value` in standard JSON, which has no arrays of numpy's, no NaN and no infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: in_standard_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [in_standard_json(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
