"""`solver=auto`: when the networks stall or fail the certificate, what to try next."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stackelberg_mfg.errors import DivergenceError
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.preparation import may_fall_back
from stackelberg_mfg.restoring import start_again
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solution import Solution

_MOST_ATTEMPTS = 3
# In steps, by how many inner iterations each date needs: for the best control, and for the others' controls.
_PATIENCE = (70, 40, 20)


def attempt(prepared: BaseGame, train: Callable[[BaseGame], None]) -> DivergenceError | None:
    """Train, but not for long on a stalled search if another solver stands by."""
    prepared.solver.patience = _patience(prepared) if may_fall_back(prepared) else None
    try:
        train(prepared)
    except DivergenceError as error:
        if prepared.solver.patience is None:
            raise
        return error
    return None


def _patience(prepared: BaseGame) -> int:
    return _PATIENCE[(not prepared.defines("minimiser")) + prepared.engine().hamiltonian.coupled]


def concluded(prepared: BaseGame, divergence: DivergenceError | None) -> Solution | BaseGame:
    """A trained game's solution or, if another attempt may do better, the game prepared for that."""
    solver, requested = prepared.solver, prepared._requested or prepared.solver.settings
    to_tables = may_fall_back(prepared)
    if divergence is None and not (to_tables and solver.cut_short):
        try:
            solution = Solution.from_game(prepared)
            failed = set(solution.certificate._failed)
        except DivergenceError as error:
            return concluded(prepared, error)
        optima = solution.certificate.local_optima
        better = optima[0].policy if optima and optima[0].policy.size else None
        goes_on = (
            requested.solver == "auto" and not requested.steps and len(solver.earlier) < _MOST_ATTEMPTS - 1
        )
        reason = solution.certificate.failures[0].split(" Try ")[0] if failed else ""
        if to_tables and failed - {"uniqueness"}:
            return _next(prepared, reason, "bellman", better)
        if goes_on and "valley" in failed and better is not None and not solution._answer.on_tables:
            return _next(prepared, reason, solver.settings.solver, better)
        return solution
    if divergence is not None and not to_tables:
        raise divergence
    return _next(prepared, "It diverged." if divergence else "It stalled.", "bellman", None)


def _next(prepared: BaseGame, reason: str, solver: str, policy: np.ndarray | None) -> BaseGame:
    before: Settings = prepared.solver.settings
    way = f"with solver={solver}" if solver != before.solver else "from the better policy"
    start = before.initial_policy if policy is None else policy
    settings = replace(prepared._requested, solver=solver, policy=before.policy, initial_policy=start)
    return start_again(
        prepared, settings, f"solver={before.solver} gave no answer, so solver=auto went on {way}. {reason}"
    )
