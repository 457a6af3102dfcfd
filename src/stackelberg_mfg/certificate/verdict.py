"""Whether an answer can be believed, and what to try if not."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from string import digits
from typing import Any

from stackelberg_mfg.certificate.evidence import Evidence
from stackelberg_mfg.certificate.tolerances import (
    DISAGREEMENT,
    EXPLOITABILITY,
    IMBALANCE,
    MISSED_GAIN,
    NOISE,
    PARTICIPATION,
    STATIONARITY,
)
from stackelberg_mfg.engine.answer import Answer
from stackelberg_mfg.engine.findings import Equilibrium, LocalOptimum
from stackelberg_mfg.equations.declarations import declared
from stackelberg_mfg.equations.payment_bounds import payment_range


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
    notices: tuple[str, ...] = ()
    principal_gain: float | None = None
    missed_gain: float | None = None
    equilibria: tuple[Equilibrium, ...] = field(default=(), compare=False, repr=False)
    local_optima: tuple[LocalOptimum, ...] = field(default=(), compare=False, repr=False)
    # For each search, a sentence on how wide it was.
    searches: dict[str, str] = field(default_factory=dict, hash=False)
    # Which checks failed, for `solver=auto`.
    _failed: tuple[str, ...] = field(default=(), repr=False)

    @property
    def passed(self) -> bool:
        return not self.failures

    def _summary(self) -> dict[str, Any]:
        """As plain values."""
        figures = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return figures | {
            "failures": list(self.failures),
            "equilibria": [
                {
                    "principal_cost": one.principal_cost,
                    "stable": one.stable,
                    "amplification": one.amplification,
                    "last_mean_state": [
                        float(c[-1]) for name, c in one.curves.items() if name.rstrip(digits) == "mean_state_"
                    ][:20],
                }
                for one in self.equilibria
            ],
            "local_optima": [
                {"principal_cost": one.principal_cost, "mean_policy": one.policy.mean(0).tolist()}
                for one in self.local_optima
            ],
        }


def faults(evidence: Evidence) -> Iterator[tuple[str, str]]:
    """The checks that another solver might pass, by name and with what to try. The cheap ones come first."""
    answer, stderr = evidence.answer, evidence.stderr
    sound = True
    for fault in _measured_faults(answer, evidence):
        sound = False
        yield fault
    if sound and (clash := _disagreement(answer, evidence, 5 * stderr + DISAGREEMENT * evidence.at_stake)):
        yield "tables", f"{clash} Try {answer.advice('agents')}."
    elif sound and answer.cut_short:
        yield "settling", f"Training stopped before the solver had settled. Try {answer.advice('settling')}."


def _measured_faults(answer: Answer, evidence: Evidence) -> Iterator[tuple[str, str]]:
    if not (imbalance := answer.score.market_imbalance) <= IMBALANCE:
        text = (
            f"A market has not cleared: on some date its excess demand is {imbalance:.2g} of what is traded "
            f"(limit {IMBALANCE:g}). Try wider control_bounds, or a demand or supply that responds more to "
            "the price: on that date there may be no price that clears it."
        )
        yield "market", text
    yield from (("solver", fault) for fault in answer.faults())
    gain, relative = evidence.deviation[0], _relative_exploitability(evidence)
    if not relative <= EXPLOITABILITY:
        text = (
            f"The agents are not in equilibrium: one gains {gain.value:.2g} by deviating, which is "
            f"{relative:.2g} of what her control is worth (limit {EXPLOITABILITY:g})."
        )
        yield "agents", f"{text} Try {answer.advice('agents')}."
    yield from _principal(answer, evidence)
    shortfall = answer.score.participation_shortfall if answer.game.payment else None
    if (
        shortfall
        and not shortfall.value <= 4 * shortfall.stderr + PARTICIPATION * answer.score.control_benefit
    ):
        text = f"Agents would refuse the contract: their cost exceeds kappa by {shortfall.value:.3g}."
        if payment_range(answer.game):
            text += " The payment_bounds leave no room to top it up. Raise the upper bound or kappa."
        else:
            text += " The reported cost includes the top-up that they need."
            text += f" Try {answer.advice('participation')}."
        yield "participation", text
    stderr, scale = evidence.stderr, evidence.at_stake
    # With nothing at stake, a cost is a constant, and what is left of its error is rounding.
    if scale and not stderr <= NOISE * scale:
        text = (
            f"The cost's standard error, {stderr:.2g}, is too large beside the {scale:.2g} that is at stake."
        )
        yield "noise", f"{text} Try {answer.advice('noise')}."


def _relative_exploitability(evidence: Evidence) -> float:
    gain = evidence.deviation[0].value
    return gain / evidence.answer.score.control_benefit if gain else 0.0


def certify(evidence: Evidence) -> Certificate:
    answer, failures = evidence.answer, list(faults(evidence))
    (gain, deviation_width), distance, valleys = evidence.deviation, evidence.stationarity, evidence.valleys
    shortfall = answer.score.participation_shortfall if answer.game.payment else None
    notices = []
    if not (evidence.equilibria or failures or answer.game.payment):
        notices.append("No other equilibria could be sought, so this one may not be unique.")
    if not answer.on_tables and declared(answer.game, "state_bounds"):
        notices.append(
            "The networks train on rounded-off state_bounds. That can move the control, and the principal's "
            "cost with it, by about 1 %, which the standard error leaves out."
        )
    if doubt := _multiplicity(evidence):
        if answer.rule is None and answer.settings.unique_equilibrium:
            way_on = (
                "Weaken the interaction, or set unique_equilibrium=false to accept the one that is reported."
            )
            failures.append(("uniqueness", f"{doubt} So this policy does not determine her cost. {way_on}"))
        else:
            notices.append(doubt)
    searches = {
        "best_response": deviation_width,
        "equilibria": evidence.equilibria.width
        if evidence.equilibria
        else "No other equilibria were sought.",
    }
    if answer.rule is None:
        searches["policies"] = valleys.width if valleys else "No distant policies were scored."
    return Certificate(
        exploitability=gain.value,
        exploitability_stderr=gain.stderr,
        relative_exploitability=_relative_exploitability(evidence),
        stationarity=distance.value if distance else None,
        stationarity_stderr=distance.stderr if distance else None,
        participation_shortfall=shortfall.value if shortfall else None,
        participation_shortfall_stderr=shortfall.stderr if shortfall else None,
        failures=tuple(text for _, text in failures),
        notices=tuple(notices),
        principal_gain=valleys.gain if valleys else None,
        missed_gain=valleys.missed / valleys.gain if valleys and valleys.gain else None,
        equilibria=evidence.equilibria.found if evidence.equilibria else (),
        local_optima=valleys.optima if valleys else (),
        searches=searches,
        _failed=tuple(check for check, _ in failures),
    )


def _principal(answer: Answer, evidence: Evidence) -> Iterator[tuple[str, str]]:
    distance, valleys = evidence.stationarity, evidence.valleys
    missed = valleys.missed / valleys.gain if valleys and valleys.missed else 0.0
    # A cost may be flat in some direction. Where costs are exact, a long way down to nothing is no fault.
    slides = distance is not None and distance.value > STATIONARITY + distance.stderr
    slides = slides and (not evidence.exact_costs or missed > MISSED_GAIN / 6)
    if distance is not None and math.isnan(distance.value):
        text = (
            "The principal's optimality could not be checked, as the equilibrium near this answer could not "
            "be solved."
        )
        yield "principal", f"{text} It may not be unique. Try {answer.advice('unchecked')}."
    elif (
        valleys
        and missed > MISSED_GAIN
        and (not slides or math.isinf(distance.value if distance else 0) or len(valleys.optima) > 1)
    ):
        text = (
            f"The principal is not at an optimum: another policy costs {valleys.missed:.3g} less, which is "
            f"{missed:.1%} of her gain (limit {MISSED_GAIN:.1%})."
        )
        advice = (
            "initial_policy=solution.certificate.local_optima[0].policy"
            if len(valleys.optima) > 1
            else answer.advice("principal")
        )
        yield "valley", f"{text} Try {advice}."
    elif distance is not None and math.isinf(distance.value):
        text = (
            "The principal's cost has no slope here, but does not rise to every side: this is a plateau or a "
            "saddle."
        )
        yield "valley", f"{text} A very different choice may be better. Try another initial_policy."
    elif distance is not None and slides:
        text = (
            "The principal is not at an optimum: her cost keeps falling until her choice has moved by "
            f"{distance.value:.1%} (limit {STATIONARITY:.0%}). Try {answer.advice('principal')}."
        )
        steep = " If ever steeper policies keep paying, there is no best one: raise their cost."
        yield "principal", text + steep * ("x" in answer.settings.policy)


def _disagreement(answer: Answer, evidence: Evidence, allowed: float) -> str | None:
    cost = evidence.cost_on_tables
    if cost is not None and math.isnan(cost) and evidence.equilibria is None:
        return "No equilibrium near this answer could be confirmed, on a grid or with other networks."
    if cost is not None and abs(cost - answer.score.principal_cost.value) > allowed > 0:
        return f"Dynamic programming finds that this policy costs the principal {cost:.6g}, instead."
    return None


def _multiplicity(evidence: Evidence) -> str | None:
    found = evidence.equilibria.found if evidence.equilibria else ()
    sentences = []
    if len(found) > 1:
        costs = ", ".join(f"{one.principal_cost:.4g}" for one in found)
        sentences.append(
            f"There are several equilibria under this policy: {len(found)} were found, which cost the "
            f"principal {costs}. The first is the one reported."
        )
    if evidence.equilibria and evidence.equilibria.other_prices:
        sentences.append(evidence.equilibria.other_prices)
    if found and found[0].stable is False:
        sentences.append(
            "The equilibrium is unstable: best responses amplify a disturbance of the population by "
            f"{found[0].amplification:.3g}."
        )
    return " ".join(sentences) or None
