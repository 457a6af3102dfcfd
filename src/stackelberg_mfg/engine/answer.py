"""All that `Solution` and the certificate know of how a game was solved."""

from abc import ABC, abstractmethod

from stackelberg_mfg.engine.findings import Equilibria, Valleys
from stackelberg_mfg.engine.guide import Guide
from stackelberg_mfg.engine.queries import Queries
from stackelberg_mfg.engine.score import Curves, Estimate, Score
from stackelberg_mfg.engine.strategy import Rule
from stackelberg_mfg.equations.protocol import Equations
from stackelberg_mfg.settings import Settings


class Answer(ABC):
    """What `Solver.answer` returns. It measures, and `certify` judges. Further training leaves it alone."""

    game: Equations
    settings: Settings
    score: Score
    # Whether the solver itself knows that it had not settled.
    cut_short: bool
    # Whether the principal's choice was sought, with a policy of t alone. Exact optima are of that problem.
    learned_policy_of_time: bool
    # The policy, if it was given and not sought.
    rule: Rule | None = None
    # Whether it was found by dynamic programming, so that its own measurements are global and exact.
    on_tables = False
    # A sentence on how widely `exploitability` seeks.
    deviation_width = "A deviation that starts at the answer's own control."

    @property
    @abstractmethod
    def queries(self) -> Queries:
        """The policy, the control, the value and the payment, as functions."""

    @abstractmethod
    def exploitability(self) -> Estimate:
        """What one agent gains by her best deviation, against a frozen policy, payment and population."""

    @abstractmethod
    def stationarity(self) -> Estimate | None:
        """How far the principal's cost keeps falling, as a share of the size of her choice.

        None if she has no choice, NaN if the equilibrium could not be solved, and infinite if her cost has
        neither slope nor minimum here.
        """

    @abstractmethod
    def unregulated_curves(self) -> Curves:
        """The equilibrium under the game's `unregulated_policy` and no payment. Empty if there is none."""

    def guided_gain(self, guide: Guide) -> Estimate | None:
        """What one agent gains by a deviation that starts from the guide. None if that leads nowhere new."""
        return None

    def equilibria(self) -> Equilibria | None:
        """The equilibria found under this policy. None if none were sought."""
        return None

    def valleys(self) -> Valleys | None:
        """The local optima met far from this policy. None if none were sought."""
        return None

    def faults(self) -> list[str]:
        """Failures that only this kind of answer can have, each with what to try."""
        return []

    def figures(self) -> dict[str, object]:
        """Further entries of summary.json."""
        return {}

    @abstractmethod
    def advice(self, check: str) -> str:
        """What to try if a check fails: agents, principal, unchecked, participation, noise or settling."""
