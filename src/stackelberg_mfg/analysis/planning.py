"""What a planner who picks the agents' controls would reach: for the agents, or for the principal."""

import math

from stackelberg_mfg.analysis.chains import planner as on_chains
from stackelberg_mfg.analysis.diffusions import planner as on_diffusions
from stackelberg_mfg.analysis.finding import Finding, NotApplicable, Plan, with_stderr
from stackelberg_mfg.analysis.subject import Subject, cost_of
from stackelberg_mfg.bellman.choosing import has_finite_states
from stackelberg_mfg.engine.score import Estimate

_UNSETTLED = "The planner's search did not settle, so a lower cost may be within reach."


def price_of_anarchy(subject: Subject) -> Finding:
    plan = (on_chains if has_finite_states(subject.game) else on_diffusions).cooperation(subject)
    selfish, together = plan.cost, _planned(plan)
    low, high = sorted(abs(one.value) for one in (selfish, together))
    slight = 1e-3 * subject.answer.score.control_benefit
    comparable = selfish.value * together.value > 0 and low > 3 * together.stderr + slight
    figures = {
        **with_stderr("equilibrium_cost", selfish),
        **with_stderr("cooperative_cost", together),
        **with_stderr("difference", Estimate(selfish.value - together.value, plan.saving.stderr)),
        "ratio": high / low if comparable else None,
    }
    notes = ["The payment stays as it is, a function of each agent's own path."] * subject.game.payment
    if not comparable:
        notes.append("The two costs differ in sign, or one is about zero, so they have no ratio.")
    elif selfish.value < 0:
        notes.append("Both costs are negative, so the ratio is that of the payoffs.")
    return Finding({"price_of_anarchy": figures}, notes, [] if plan.settled else [_UNSETTLED])


def first_best_cost(subject: Subject) -> Finding:
    if not subject.game.payment:
        raise NotApplicable("the game has no payment, with which the principal could buy a control")
    plan = (on_chains if has_finite_states(subject.game) else on_diffusions).first_best(subject)
    best, run = _planned(plan), cost_of(subject.solution)
    # She could dictate the run's own controls, so a first best above its cost is an error of the search.
    short = best.value - run.value > 4 * math.hypot(best.stderr, run.stderr) + 0.01 * subject.stake
    failures = [] if plan.settled and not short else [_UNSETTLED]
    return Finding(with_stderr("first_best_cost", best), [], failures)


def _planned(plan: Plan) -> Estimate:
    """The planner can always leave the agents as they are."""
    saving = max(plan.saving.value, 0.0)
    return Estimate(plan.cost.value - saving, math.hypot(plan.cost.stderr, plan.saving.stderr))
