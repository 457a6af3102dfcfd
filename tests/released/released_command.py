"""The installed `smfg` command, called in this process, and the folders that the release wrote with it."""

import json
import tarfile
from importlib.metadata import entry_points
from pathlib import Path

(_COMMAND,) = entry_points(group="console_scripts", name="smfg")


def command(line):
    """The exit code."""
    try:
        return _COMMAND.load()(line.split())
    except SystemExit as stop:
        return stop.code


def summary_of(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def copy_of(name):
    """Unpack one folder below the current one."""
    with tarfile.open(Path(__file__).with_name("runs.tar.xz")) as archive:
        archive.extractall(members=[m for m in archive if m.name.startswith(f"{name}/")], filter="data")
    return Path(name)
