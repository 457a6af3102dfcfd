"""`smfg analyse`. What can be refused is refused before torch is imported."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from stackelberg_mfg.analysis.parts import chosen_parts
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.reporting.tables import printable
from stackelberg_mfg.runs.imports import quick_imports
from stackelberg_mfg.runs.terminal import resume_command
from stackelberg_mfg.storage.checkpoint import CHECKPOINT, read_checkpoint
from stackelberg_mfg.storage.run_folder import JOB, SWEEP, finished_summary
from stackelberg_mfg.storage.targets import require_trust


def analyse(folder: Path, parts: Sequence[str], out: Path | None, trust: bool) -> int:
    """The exit code is 1 if a part could not be computed."""
    chosen = chosen_parts([name for word in parts for name in word.split(",")] or None)
    if (folder / SWEEP).is_file():
        raise InputError(f"{folder} holds a sweep. Name one of its jobs, such as {folder / '0'}.")
    if (folder / JOB).is_file() and not finished_summary(folder):
        raise InputError(
            f"The run in {folder} has not finished. Continue it with: {resume_command(folder, trust)}"
        )
    if not (folder / CHECKPOINT).is_file():
        raise InputError(f"{folder} holds no finished run: it has no {CHECKPOINT}.")
    require_trust(read_checkpoint(folder).target, trust, "Add --trust if you trust the folder.")

    with quick_imports():
        from stackelberg_mfg.analysis.output.files import PAGE
        from stackelberg_mfg.analysis.output.report import text_of
        from stackelberg_mfg.solution import Solution

    content = Solution.load(folder, trust=trust).analyse(out, chosen, progress=True)
    print(text_of(content, max(40, shutil.get_terminal_size().columns - 2)))
    print(f"\nreport  {printable(str((out or folder) / PAGE))}")
    return int(any(content["parts"][part]["status"] == "failed" for part in chosen))
