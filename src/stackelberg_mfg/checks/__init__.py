"""Checks of a game before training, with messages in the terms of its author."""

from typing import TYPE_CHECKING, NamedTuple

import torch

from stackelberg_mfg.checks import choices, gradients, shapes, spelling

if TYPE_CHECKING:
    from stackelberg_mfg.models.base import BaseGame


class Findings(NamedTuple):
    coupled_controls: bool
    terminal_policy: bool


def check_game(game: "BaseGame", optimising: bool) -> Findings:
    """Raise `InputError` for a game that cannot be solved as written. `optimising`: the principal chooses."""
    spelling.check_spelling(game)
    with torch.no_grad():
        probe = shapes.check_shapes(game)
        choices.check_minimiser(probe)
        choices.check_utility(game)
        game.engine().check_dynamics()
        findings = Findings(choices.controls_are_coupled(probe), choices.terminal_costs_read_policy(probe))
    gradients.check_gradients(game.engine(), optimising)
    return findings
