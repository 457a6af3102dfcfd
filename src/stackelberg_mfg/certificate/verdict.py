"""Whether an answer can be believed: the agents cannot gain, the principal cannot gain, and agents accept."""

import math
from dataclasses import dataclass

from stackelberg_mfg.engine.answer import Answer

# A gain is quadratic in the error of the controls, so this allows an error of about 2 %.
_EXPLOITABILITY_TOLERANCE = 5e-4
STATIONARITY_TOLERANCE = 0.02
_PARTICIPATION_TOLERANCE = 1e-3
_RESCALE = "precision=64, or policy_bounds around plausible values, as training starts in their middle"


@dataclass(frozen=True)
class Certificate:
    """`failures` says what failed and what to try. A figure that does not apply to the game is None."""

    exploitability: float
    exploitability_stderr: float
    relative_exploitability: float
    stationarity: float | None
    stationarity_stderr: float | None
    participation_shortfall: float | None
    participation_shortfall_stderr: float | None
    failures: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return not self.failures


def certify(answer: Answer) -> Certificate:
    """Judge the answer's measurements, and say what to try where one fails."""
    score, settings, cut_short = answer.score, answer.settings, answer.cut_short
    gain, distance = answer.exploitability(), answer.stationarity()
    relative = gain.value / score.control_benefit if gain.value else 0.0
    shortfall = score.participation_shortfall if answer.game.payment else None

    paper = settings.solver == "penalty"
    longer = "more steps" if settings.steps else "a larger N"
    failures = []
    if not relative <= _EXPLOITABILITY_TOLERANCE:
        advice = "solver=lagrangian, or a larger nu and more steps" if paper else f"{longer}, width or knots"
        failures.append(
            f"The agents are not in equilibrium: one gains {gain.value:.2g} by deviating, which is "
            f"{relative:.2g} of what her control is worth (limit {_EXPLOITABILITY_TOLERANCE:g}). "
            f"Try {advice}."
        )
    if distance is not None and math.isnan(distance.value):
        failures.append(
            "The principal's optimality could not be checked, as the equilibrium near this answer "
            f"could not be solved. It may not be unique. Try {longer}, a smaller dt, {_RESCALE}."
        )
    elif distance is not None and math.isinf(distance.value):
        failures.append(
            "The principal's cost has no slope here, but does not rise to every side: this is a plateau or a "
            "saddle, and a very different choice may be better. Score other policies with solve_equilibrium, "
            "and centre policy_bounds on a good one, as training starts in their middle."
        )
    elif distance is not None and distance.value > STATIONARITY_TOLERANCE + distance.stderr:
        advice = (
            "solver=lagrangian, as the penalty biases her choice" if paper else f"{longer}, width or knots"
        )
        if cut_short and not paper and not settings.steps:
            advice = _RESCALE
        if "x" in settings.policy:
            advice += ". If ever steeper policies keep paying, there is no best one: raise their cost"
        failures.append(
            f"The principal is not at an optimum: her cost keeps falling until her choice has moved by "
            f"{distance.value:.1%} (limit {STATIONARITY_TOLERANCE:.0%}). Try {advice}."
        )
    if (
        shortfall
        and not shortfall.value <= 4 * shortfall.stderr + _PARTICIPATION_TOLERANCE * score.control_benefit
    ):
        advice = "solver=lagrangian, as the penalty underpays by 1/(2 nu)" if paper else "a larger N"
        failures.append(
            f"Agents would refuse the contract: their cost exceeds kappa by {shortfall.value:.3g}. The "
            f"reported cost includes the top-up that they need. Try {advice}."
        )
    if cut_short and not failures:
        advice = "more steps, or leave steps unset" if settings.steps else _RESCALE
        failures.append(f"Training stopped before the solver had settled. Try {advice}.")
    return Certificate(
        exploitability=gain.value,
        exploitability_stderr=gain.stderr,
        relative_exploitability=relative,
        stationarity=distance.value if distance else None,
        stationarity_stderr=distance.stderr if distance else None,
        participation_shortfall=shortfall.value if shortfall else None,
        participation_shortfall_stderr=shortfall.stderr if shortfall else None,
        failures=tuple(failures),
    )
