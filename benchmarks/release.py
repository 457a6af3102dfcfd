"""The first release, as a yardstick. It runs on this interpreter, from a folder put first on the path."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from shutil import copytree, ignore_patterns

from timed_cases import ROOT

COMMIT = "b66f519"


def set_up(folder: Path, checkout: Path | None) -> Path:
    """Lay out its package in `folder` as an installation would, from a checkout of it or else from git."""
    package = folder / "stackelberg_mfg"
    with tempfile.TemporaryDirectory() as scratch:
        source = checkout or _from_git(Path(scratch))
        for part, target in (("src/stackelberg_mfg", package), ("conf", package / "conf")):
            copytree(source / part, target, ignore=ignore_patterns("__pycache__"), dirs_exist_ok=True)
    show = "import stackelberg_mfg as a, stackelberg_mfg.conf as b; print(a.__file__, b.__file__, sep='\\n')"
    found = subprocess.run(
        [sys.executable, "-c", show],
        cwd=folder.parent,
        env=os.environ | first_on_path(folder),
        capture_output=True,
        text=True,
    )
    if found.returncode or not all(Path(file).is_relative_to(package) for file in found.stdout.splitlines()):
        sys.exit(f"Python does not import the release from {package}:\n{found.stdout}{found.stderr}")
    return folder


def first_on_path(folder: Path) -> dict[str, str]:
    return {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))}


def _from_git(folder: Path) -> Path:
    try:
        archive = subprocess.run(
            ["git", "archive", COMMIT, "src", "conf"], cwd=ROOT, capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        sys.exit(f"git has no commit {COMMIT} in {ROOT}. Give a checkout of that release as --release.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder
