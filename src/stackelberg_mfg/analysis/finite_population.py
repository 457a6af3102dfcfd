"""The mean field's policy and control, in games of finitely many agents."""

from collections.abc import Callable

from stackelberg_mfg.analysis.chains.few_agents import FewOnChain
from stackelberg_mfg.analysis.diffusions.few_agents import FewInDiffusion
from stackelberg_mfg.analysis.finding import Crowd, Finding, with_stderr
from stackelberg_mfg.analysis.subject import Subject
from stackelberg_mfg.bellman.choosing import has_finite_states
from stackelberg_mfg.equations.payment_bounds import payment_range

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
    if subject.game.payment and not payment_range(subject.game):
        notes.append("The payment's lump sum is changed so that agents still just accept.")
    return Finding({"finite_population": figures}, notes)
