"""The results in a run folder. summary.json is written last, so it vouches for the other files."""

import platform
from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.storage.checkpoint import CHECKPOINT, checkpoint_of, write_checkpoint
from stackelberg_mfg.storage.files import read_json, write_csv, write_json
from stackelberg_mfg.version import __version__

if TYPE_CHECKING:
    from stackelberg_mfg.models.base import BaseGame

JOB = "job.json"
SWEEP = "sweep.json"
SUMMARY = "summary.json"
FIGURE = "overview.png"
ERROR_LOG = "error.log"
FINISHED = ("converged", "not_converged")


class Results(Protocol):
    """What a run folder records of a solution."""

    game: Any
    settings: Settings

    @property
    def curves(self) -> Mapping[str, Any]: ...

    @property
    def exact_curves(self) -> Mapping[str, Any]: ...

    def summary(self) -> dict[str, Any]: ...


def holds_run(folder: Path) -> str | None:
    """The first file in `folder` that a run has written, or would write over."""
    names = (SUMMARY, JOB, SWEEP, CHECKPOINT, FIGURE, ERROR_LOG, "curves.csv", "exact.csv", "metrics.csv")
    return next((name for name in names if (folder / name).exists()), None)


def finished_summary(folder: Path) -> dict[str, Any] | None:
    """The summary of a run that needs no more work."""
    summary = read_json(folder / SUMMARY) if (folder / SUMMARY).exists() else {}
    return summary if summary.get("status") in FINISHED else None


def write_run(folder: Path, solution: Results) -> None:
    """Write a solution's tables, checkpoint and summary into a folder that holds no run yet."""
    if found := holds_run(folder):
        raise InputError(
            f"{folder} already holds {found}, and runs are never overwritten. Name another folder."
        )
    write_progress(folder, solution.game)
    write_results(folder, solution)


def write_progress(folder: Path, prepared: "BaseGame") -> None:
    """The checkpoint, and the history up to it."""
    write_checkpoint(folder, checkpoint_of(prepared))
    if history := prepared.solver.history:
        columns = list(history[0])
        write_csv(folder / "metrics.csv", columns, ([row[key] for key in columns] for row in history))


def write_results(folder: Path, solution: Results, **facts: Any) -> None:
    _write_columns(folder / "curves.csv", solution.curves)
    if solution.exact_curves:
        _write_columns(folder / "exact.csv", {"t": solution.curves["t"], **solution.exact_curves})
    description = {
        "model": type(solution.game).__name__,
        "parameters": solution.game.parameter_values(),
        "settings": asdict(solution.settings),
    }
    write_summary(folder, {**solution.summary(), **description, **facts})


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    versions = {"stackelberg-mfg": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("torch", "pytorch-lightning", "numpy")}
    write_json(folder / SUMMARY, {**summary, "versions": versions})


def _write_columns(path: Path, columns: Mapping[str, Any]) -> None:
    write_csv(path, list(columns), zip(*columns.values(), strict=True))
