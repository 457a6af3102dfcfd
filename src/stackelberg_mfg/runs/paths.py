"""Paths as users type them."""

import os
from pathlib import Path


def user_path(text: str | Path) -> Path:
    """`~` as the shell reads it. `Path.expanduser` would raise on `~draft`, which names no user."""
    return Path(os.path.expanduser(text))  # noqa: PTH111
