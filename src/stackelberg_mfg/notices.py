"""Settings and parameters that a run never reads, and the notices that say so."""

from dataclasses import asdict, replace

from stackelberg_mfg.checks.review import review_of
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.models.finite_states import FiniteStateGame
from stackelberg_mfg.settings import SETTINGS_READ_BY, Settings


def unread_inputs(prepared: BaseGame) -> dict[str, str]:
    """For each setting and parameter that cannot change the answer, the reason as a clause."""
    return _unread_settings(prepared) | review_of(prepared).unread


def input_notices(prepared: BaseGame) -> list[str]:
    """A sentence for each thing that the user wrote to no effect."""
    defaults = asdict(Settings())
    # Without the request, a size that the library chose cannot be told from one that the user did.
    sizes_open = {name: None for name, default in defaults.items() if default is None}
    given = asdict(prepared._requested or replace(prepared.solver.settings, **sizes_open))
    return [
        f"{name}={given[name]} has no effect on the answer: {reason}."
        for name, reason in _unread_settings(prepared).items()
        if given[name] != defaults[name]
    ] + review_of(prepared).notices


def _unread_settings(game: BaseGame) -> dict[str, str]:
    settings, unread = game.solver.settings, {}
    for name in asdict(settings):
        readers = [solver for solver, read in SETTINGS_READ_BY.items() if name in read]
        # An attempt that `solver=auto` has left did read them.
        if (
            readers
            and settings.solver not in readers
            and not (game.solver.earlier and "lagrangian" in readers)
        ):
            alone = f"only solver={readers[0]} reads it"
            unread[name] = alone if len(readers) == 1 else f"solver={settings.solver} does not read it"

    def idle(when: bool, reason: str, *names: str) -> None:
        for name in names if when else ():
            unread.setdefault(name, reason)

    finite = isinstance(game, FiniteStateGame)
    idle(settings.penalty == "constant", "penalty=constant keeps nu fixed", "nu_growth", "nu_every", "nu_max")
    idle(settings.penalty == "ramp", "penalty=ramp ends at nu", "nu_growth", "nu_every", "nu_max")
    idle(settings.gauss_newton, "penalty_optimizer=gauss_newton finds its own step", "learning_rate")
    adam = settings.solver == "penalty" and not settings.gauss_newton
    idle(adam, "solver=penalty does not read it under penalty_optimizer=adam", "knots")
    idle(settings.penalty_function == "quadratic", "penalty_function=quadratic has none", "penalty_threshold")
    idle(finite, "a finite game is solved without sampling", "N", "populations", "seed")
    idle(finite, "a finite game is solved on tables, without networks", "width", "depth", "knots")
    idle(finite and not game.payment, "a finite game without a payment has no networks", "network")
    idle(game.solver.rule is not None, "the policy is fixed", "initial_policy", "unique_equilibrium")
    idle(finite and settings.policy == "t_mu", "without common noise μ is a function of t", "policy")
    idle(settings.network == "per_step", "network=per_step has a weight for each time step", "knots")
    return unread
