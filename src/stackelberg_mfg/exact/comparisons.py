"""An answer beside the exact optimum."""

import numpy as np

from stackelberg_mfg.engine.answer import Answer
from stackelberg_mfg.engine.score import Score
from stackelberg_mfg.exact import ExactSolution, exact_solution
from stackelberg_mfg.models.base import BaseGame


def exact_optimum(game: BaseGame, answer: Answer) -> ExactSolution | None:
    """The closed forms are optima over policies of time alone, so they say nothing of other problems."""
    return exact_solution(game) if answer.learned_policy_of_time else None


def errors_against(exact: ExactSolution | None, score: Score) -> dict[str, float | None]:
    errors: dict[str, float | None] = dict.fromkeys(
        ["exact_principal_cost", "cost_error", "policy_error", "effort_error"]
    )
    if exact is None:
        return errors
    errors["exact_principal_cost"] = float(exact.principal_cost)
    errors["cost_error"] = score.principal_cost.value - float(exact.principal_cost)
    if names := [name for name in exact.curves if name.startswith("policy_")]:
        errors["policy_error"] = float(
            np.sqrt(np.mean([(score.curves[n] - exact.curves[n]) ** 2 for n in names]))
        )
    names = [name for name in exact.curves if name.startswith("mean_control_")]
    if (effort := float(np.linalg.norm([exact.curves[name] for name in names]))) > 1e-9:
        errors["effort_error"] = (
            float(np.linalg.norm([score.curves[n] - exact.curves[n] for n in names])) / effort
        )
    return errors
