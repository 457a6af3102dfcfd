"""`solver=auto`: when the networks stall or fail the certificate, what to try next."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stackelberg_mfg.certificate.verdict import certify, faults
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
    hamiltonian = prepared.engine().hamiltonian
    return _PATIENCE[hamiltonian.needs_autograd + hamiltonian.coupled]


def concluded(prepared: BaseGame, divergence: DivergenceError | None) -> Solution | BaseGame:
    """A trained game's solution or, if another attempt may do better, the game prepared for that."""
    if may_fall_back(prepared):
        return _certified_or_on_tables(prepared, divergence)
    solution = Solution.from_game(prepared)
    certificate, optima = solution.certificate, solution.certificate.local_optima
    if "valley" in certificate._failed and optima and optima[0].policy.size and _may_restart(prepared):
        return _next(prepared, certificate.failures[0], prepared.solver.settings.solver, optima[0].policy)
    return solution


def _certified_or_on_tables(prepared: BaseGame, divergence: DivergenceError | None) -> Solution | BaseGame:
    """The first fault ends the examination. What it has searched by then is not searched again."""
    if divergence or prepared.solver.cut_short:
        return _next(prepared, "It diverged." if divergence else "It stalled.", "bellman")
    try:
        solution = Solution.from_game(prepared)
        with solution._examined() as evidence:
            if (fault := next(faults(evidence), None)) is None:
                solution.certificate = certify(evidence)
                return solution
    except DivergenceError as error:
        return _certified_or_on_tables(prepared, error)
    successor = _next(prepared, fault[1], "bellman")
    if (search := evidence.search_so_far) and search.stage == "refine":
        successor.solver.progress = search
    return successor


def _may_restart(prepared: BaseGame) -> bool:
    """Dynamic programming has been to the other valleys by itself."""
    asked, solver = prepared._requested, prepared.solver
    open_ended = asked is not None and asked.solver == "auto" and not asked.steps
    return open_ended and solver.settings.solver != "bellman" and len(solver.earlier) < _MOST_ATTEMPTS - 1


def _next(prepared: BaseGame, reason: str, solver: str, policy: np.ndarray | None = None) -> BaseGame:
    before: Settings = prepared.solver.settings
    way = f"with solver={solver}" if solver != before.solver else "from the better policy"
    start = before.initial_policy if policy is None else policy
    settings = replace(prepared._requested, solver=solver, policy=before.policy, initial_policy=start)
    reason = reason.split(" Try ")[0]
    return start_again(
        prepared, settings, f"solver={before.solver} gave no answer, so solver=auto went on {way}. {reason}"
    )
