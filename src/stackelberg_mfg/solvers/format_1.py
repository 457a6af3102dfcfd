"""A solver's state in checkpoints of format 1, which did not tell the answer from the scratch."""

import math
from statistics import stdev
from typing import Any

_COLUMNS = ("step", "loss", "principal_cost", "terminal_residual", "penalty", "multiplier_term", "nu")
_MOST_ABANDONED = 12


def migrate(state: dict[str, Any], steps: int | None) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """The answer and the scratch in a whole `state_dict`."""
    progress, scratch = migrate_progress(state["_extra_state"], steps)
    prefix = "strategy." if scratch else "lagrangian.strategy."
    weights = {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}
    return progress | {"weights": weights}, scratch


def migrate_progress(
    extra: dict[str, Any], steps: int | None
) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """Adam's moments are kept. Of the second-order search, only what it had concluded is."""
    rows = extra["history"].reshape(-1, len(_COLUMNS))
    progress = {
        "history": {name: column.clone() for name, column in zip(_COLUMNS, rows.T, strict=True)},
        "train_seconds": extra["train_seconds"],
    }
    if "adam" in extra:
        outcome = {"finished": len(rows) >= (steps or 0), "cut_short": False, "cost_stderr": 0.0}
        return progress | outcome, {"version": 1, "adam": extra["adam"]}
    refinement = extra["refinement"]
    shifts, samples = refinement["correction"]["cost_shifts"], refinement["correction"]["samples"]
    sampling_error = stdev(shifts) / math.sqrt(samples) if len(shifts) > 1 else 0.0
    outcome = {
        "finished": refinement["finished"],
        "cut_short": refinement["rounds"] == 0 or refinement["search"]["abandoned"] > _MOST_ABANDONED,
        "cost_stderr": math.hypot(sampling_error, refinement["cost_shift"]),
    }
    return progress | outcome, None
