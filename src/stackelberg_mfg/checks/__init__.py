"""Checks of a game before training, with messages in the terms of its author."""

from typing import NamedTuple

import torch

from stackelberg_mfg.checks import choices, gradients, shapes, spelling, weights
from stackelberg_mfg.checks.weights import ignores_weights
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.models.finite_states import FiniteStateGame

__all__ = ["Findings", "check_game", "ignores_weights"]


class Findings(NamedTuple):
    coupled_controls: bool
    terminal_policy: bool


def check_game(game: BaseGame, optimising: bool, on_tables: bool = False) -> Findings:
    """Raise `InputError` for a game that cannot be solved as written.

    `optimising`: the principal chooses. `on_tables`: the solver scans all controls, and finds them together
    with the law, so the Hamiltonian may have any shape.
    """
    spelling.check_spelling(game)
    with torch.no_grad():
        probe = shapes.check_shapes(game)
        if isinstance(game, FiniteStateGame):
            weights.check_shares_are_weighed(probe)
        (choices.check_candidate if on_tables else choices.check_minimiser)(probe)
        choices.check_utility(game)
        game.engine().check_dynamics()
        coupled = not on_tables and choices.controls_are_coupled(probe)
        findings = Findings(coupled, choices.terminal_costs_read_policy(probe))
    gradients.check_gradients(game.engine(), optimising)
    return findings
