"""The mean field's policy and control, in games of finitely many agents."""

from collections.abc import Callable

from stackelberg_mfg.analysis.chains.few_agents import FewOnChain
from stackelberg_mfg.analysis.diffusions.few_agents import FewInDiffusion
from stackelberg_mfg.analysis.finding import Crowd, Finding, with_stderr
from stackelberg_mfg.analysis.subject import Subject
from stackelberg_mfg.analysis.wage import is_topped_up
from stackelberg_mfg.bellman.choosing import has_finite_states
from stackelberg_mfg.equations.declarations import declared

SIZES = (10, 100, 1000)


def finite_population(subject: Subject) -> Finding:
    kind = FewOnChain if has_finite_states(subject.game) else FewInDiffusion
    among: Callable[[int], Crowd] = kind(subject).among
    crowds = {size: among(size) for size in SIZES}
    figures = {
        str(size): with_stderr("principal_cost", crowd.principal_cost)
        | with_stderr("deviation_gain", crowd.gain)
        | with_stderr("own_state_deviation_gain", crowd.own_state_gain)
        for size, crowd in crowds.items()
    }
    obstacles = dict.fromkeys(crowd.obstacle for crowd in crowds.values() if crowd.obstacle)
    notes = [f"A deviation gain is left out, because {obstacle}." for obstacle in obstacles]
    if declared(subject.game, "types"):
        drawn = has_finite_states(subject.game)
        notes.append(
            "Each agent draws her type." if drawn else "Agents are weighed so that types keep their shares."
        )
    if is_topped_up(subject.game):
        notes.append("The payment's lump sum is changed so that agents still just accept.")
    return Finding({"finite_population": figures}, notes)
