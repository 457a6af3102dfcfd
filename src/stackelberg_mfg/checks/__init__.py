"""Checks of a game before training, with messages in the terms of its author."""

from typing import NamedTuple

import torch

from stackelberg_mfg.checks import choices, gradients, shapes, shared, spelling, weights
from stackelberg_mfg.checks.weights import ignores_weights
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.equations.view import as_written
from stackelberg_mfg.models.finite_states import FiniteStateGame

__all__ = ["Findings", "check_game", "ignores_weights"]


class Findings(NamedTuple):
    coupled_controls: bool
    terminal_policy: bool


def check_game(engine: Engine, optimising: bool, on_tables: bool = False) -> Findings:
    """Raise `InputError` for a game that cannot be solved as written. `engine` has it in measured units.

    `optimising`: the principal chooses. `on_tables`: the solver scans all controls, and finds them together
    with the law, so the Hamiltonian may have any shape.
    """
    game = as_written(engine.game)
    spelling.check_spelling(game)
    with torch.no_grad():
        probe = shapes.check_shapes(engine)
        if isinstance(game, FiniteStateGame) and not game._from_format_1:
            weights.check_shares_are_weighed(probe)
        (choices.check_candidate if on_tables else choices.check_minimiser)(probe)
        shared.check_market(engine)
        choices.check_utility(engine)
        engine.check_dynamics()
        coupled = not on_tables and choices.controls_are_coupled(probe)
        findings = Findings(coupled, choices.terminal_costs_read_policy(probe))
    gradients.check_gradients(engine, optimising)
    return findings
