"""The engine for a game in units of its own, which the checks and the network solvers work in."""

from contextlib import suppress

import torch

from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.measuring import measure
from stackelberg_mfg.engines import engine_for
from stackelberg_mfg.equations.rescaled import Rescaled
from stackelberg_mfg.equations.stated import equations_for
from stackelberg_mfg.equations.units import Spreads, Units
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.models.finite_states import FiniteStateGame

# Measuring takes memory in the square of the states. Larger games are for `bellman`, which needs no units.
_MOST_STATES = 200


class GameUnits:
    """Measures the game once. It is the `Rescaling` of a `Problem`."""

    def __init__(self, game: BaseGame) -> None:
        self.game, self.units = game, Units.identity(game)
        self.spreads = Spreads(0.0, 0.0, self.units.policy)
        self._precision: torch.dtype | None = None
        if isinstance(game, FiniteStateGame) and game.engine().game.state_dim > _MOST_STATES:
            return
        # Single precision serves an equation that multiplies by a matrix of its own. A game that fails in
        # both is faulty, and is left as it is for the checks to say why.
        for precision in (torch.float64, torch.float32):
            with suppress(Exception):
                self.units, self.spreads = measure(game.bare_copy().to("cpu", precision).engine())
                self._precision = precision
                break

    def engine(self, units: Units) -> Engine:
        """On the game's present device, and in its present precision."""
        plain = self.game.engine()
        if units.is_identity:
            return plain
        precise = self.game.bare_copy().to(plain.like.device, self._precision or plain.like.dtype)
        engine = engine_for(Rescaled(plain.game, equations_for(precise), units), plain.like)
        engine.hamiltonian.coupled = plain.hamiltonian.coupled
        return engine
