"""Work through the chosen parts. One that fails or does not apply leaves the others alone."""

import logging
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from stackelberg_mfg.analysis.benchmarks import best_constant_cost, unregulated_cost
from stackelberg_mfg.analysis.finding import Finding, NotApplicable
from stackelberg_mfg.analysis.finite_population import finite_population
from stackelberg_mfg.analysis.output.files import earlier_parts, write_analysis, write_numbers
from stackelberg_mfg.analysis.parts import PARTS, chosen_parts, keys_of
from stackelberg_mfg.analysis.planning import first_best_cost, price_of_anarchy
from stackelberg_mfg.analysis.sensitivities import sensitivities
from stackelberg_mfg.analysis.subject import Subject
from stackelberg_mfg.analysis.time_step import continuous_time_cost
from stackelberg_mfg.numerics.allocator import reusing_memory
from stackelberg_mfg.reporting.progress import is_watched, stages
from stackelberg_mfg.solution import Solution
from stackelberg_mfg.storage.files import in_standard_json
from stackelberg_mfg.trainer import own_torch_modes

_log = logging.getLogger(__package__)

_WORK: dict[str, Callable[[Subject], Finding]] = {
    work.__name__: work
    for work in (
        unregulated_cost,
        best_constant_cost,
        first_best_cost,
        price_of_anarchy,
        sensitivities,
        continuous_time_cost,
        finite_population,
    )
}


def analyse(
    solution: Solution, folder: Path | None, parts: str | Iterable[str] | None, progress: bool | None
) -> dict[str, Any]:
    """The content of analysis.json. What an earlier analysis of this run left in `folder` is kept."""
    chosen, subject = chosen_parts(parts), Subject(solution)
    shown = is_watched() if progress is None else progress
    with stages("analysing", 1 + len(chosen), shown) as begin, reusing_memory(), own_torch_modes():
        begin("the run's certificate")
        content = _description(solution)
        if folder is not None:
            content |= earlier_parts(folder, content)
            # At once, so that a folder that cannot be written is known before the work is done.
            write_numbers(folder, content)
        for part in chosen:
            begin(part)
            values, outcome = _outcome(part, subject)
            outcomes = content["parts"] | {part: outcome}
            content |= in_standard_json(dict.fromkeys(keys_of(part)) | values)
            content["parts"] = {name: outcomes[name] for name in PARTS if name in outcomes}
            if folder is not None:
                write_numbers(folder, content)
    if folder is not None:
        write_analysis(folder, content)
    return content


def _description(solution: Solution) -> dict[str, Any]:
    description = {
        "model": type(solution.game).__name__,
        "parameters": solution.game.parameter_values(),
        "solver": solution.settings.solver,
        "steps": len(solution.history),
        "fixed_policy": solution._answer.rule is not None and not solution.game.payment,
        "status": solution.status,
        "failures": solution.certificate.failures,
        "principal_cost": solution.principal_cost,
        "principal_cost_stderr": solution.principal_cost_stderr,
        "parts": {},
    }
    return in_standard_json(description)


def _outcome(part: str, subject: Subject) -> tuple[dict[str, Any], dict[str, Any]]:
    began, finding, reason = time.perf_counter(), Finding({}), None
    try:
        finding = _WORK[part](subject)
        status = "not_converged" if finding.failures else "converged"
    except NotApplicable as obstacle:
        status, reason = "not_applicable", f"Does not apply, because {obstacle}."
    except Exception as error:  # The user's equations run here on arguments that they have never met.
        _log.debug("%s failed.", part, exc_info=True)
        status, reason = "failed", f"Could not be computed: {type(error).__name__}: {error}"
    if status == "not_converged":
        reason = "Its own solve failed the certificate."
    outcome = {"status": status, "reason": reason, "failures": finding.failures, "notes": finding.notes}
    return finding.values, outcome | {"seconds": round(time.perf_counter() - began, 2)}
