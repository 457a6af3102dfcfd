"""What one part of the analysis gives."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from stackelberg_mfg.engine.score import Estimate


class NotApplicable(Exception):
    """Its message is a clause that follows "because"."""


@dataclass
class Finding:
    """`values` are entries of analysis.json. `failures` are those of the part's own solves."""

    values: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


class Plan(NamedTuple):
    """A cost when every agent plays as in equilibrium, and what a planner who picks their controls saves."""

    cost: Estimate
    saving: Estimate
    settled: bool


class Crowd(NamedTuple):
    """The game of finitely many agents. One who deviates may watch the crowd, or only her own state."""

    principal_cost: Estimate
    gain: Estimate | None = None
    own_state_gain: Estimate | None = None
    # Why there is no gain, as a clause.
    obstacle: str | None = None


def with_stderr(key: str, estimate: Estimate | None) -> dict[str, float | None]:
    value, stderr = estimate or (None, None)
    return {key: value, f"{key}_stderr": stderr}
