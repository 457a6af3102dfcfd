"""What a trained solver hands to `Solution`: its score, its functions and its certificate."""

from functools import cached_property

from stackelberg_mfg.certificate.verdict import Certificate, certify
from stackelberg_mfg.engine.queries import Queries
from stackelberg_mfg.engine.score import Curves, score
from stackelberg_mfg.engine.sizing import EquationLoad, default_size
from stackelberg_mfg.exact.comparisons import exact_optimum, unregulated_curves
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.particles.engine import ParticleEngine
from stackelberg_mfg.particles.queries import ParticleQueries
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.tables.engine import ChainEngine
from stackelberg_mfg.tables.queries import ChainQueries


class Answer:
    def __init__(self, prepared: BaseGame) -> None:
        self._game, self._settings = prepared, prepared.solver.settings
        # Scores are of the mean field game, so they do not use the N that was trained with.
        self._size = default_size(prepared, Settings(solver="lagrangian"), EquationLoad.measure(prepared))
        self._strategy = prepared.solver.final_strategy(self._size)
        self.score = score(prepared.engine(), self._strategy, self._size, self._settings.seed)
        self.exact = exact_optimum(prepared, self._strategy)
        # How many axes one state has, when a user names it.
        self.state_axes = int(prepared.state_dim > 1 and not prepared.engine().exact)

    def certify(self) -> Certificate:
        engine, cut_short = self._game.engine(), self._game.solver.cut_short
        return certify(engine, self._strategy, self.score, self._settings, self._size, cut_short)

    def unregulated_curves(self) -> Curves:
        return unregulated_curves(self._game)

    @cached_property
    def queries(self) -> Queries:
        engine = self._game.engine()
        if isinstance(engine, ChainEngine):
            return ChainQueries(engine, self._strategy)
        assert isinstance(engine, ParticleEngine)
        return ParticleQueries(engine, self._strategy, self._size)
