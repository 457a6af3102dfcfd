"""A solver's answer, as `Solution` reads it."""

from stackelberg_mfg.certificate.verdict import Certificate, certify
from stackelberg_mfg.engine.queries import Queries
from stackelberg_mfg.exact.comparisons import exact_optimum
from stackelberg_mfg.models.base import BaseGame


class Answer:
    def __init__(self, prepared: BaseGame) -> None:
        self._answer = answer = prepared.solver.answer()
        self.score, self.exact = answer.score, exact_optimum(prepared, answer)
        self.unregulated_curves = answer.unregulated_curves

    def certify(self) -> Certificate:
        return certify(self._answer)

    @property
    def queries(self) -> Queries:
        return self._answer.queries

    @property
    def state_axes(self) -> int:
        return self.queries.state_axes
