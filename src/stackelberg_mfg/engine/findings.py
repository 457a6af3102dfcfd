"""What searches far from an answer have found. None proves a global claim, so each says how wide it was."""

from dataclasses import dataclass

from stackelberg_mfg.engine.score import Array, Curves


@dataclass(frozen=True)
class Equilibrium:
    """One equilibrium under the answer's policy. `curves` has the columns of curves.csv."""

    principal_cost: float
    curves: Curves
    # The largest real part among the eigenvalues of the best-response map, or None if it was not measured.
    amplification: float | None

    @property
    def stable(self) -> bool | None:
        # The margin covers the error of an eigenvalue that is one exactly, as where agents only compare.
        return None if self.amplification is None else self.amplification <= 1.03


@dataclass(frozen=True)
class Equilibria:
    """The answer's own equilibrium, then any others. `width` is a sentence on how they were sought."""

    found: tuple[Equilibrium, ...]
    width: str
    # A sentence on another price that clears a market, if one was found but not followed to an equilibrium.
    other_prices: str | None = None


@dataclass(frozen=True)
class LocalOptimum:
    """The bottom of one valley of the principal's cost. `policy` is shaped (dates, components)."""

    principal_cost: float
    policy: Array


@dataclass(frozen=True)
class Valleys:
    """The local optima that were met, the best first. `width` is a sentence on how they were sought."""

    optima: tuple[LocalOptimum, ...]
    # How much less than the answer the best of them costs, beyond what sampling or the grid could explain.
    missed: float
    # What the principal gains by choosing well. No shift or scaling of units may change missed / gain.
    gain: float
    width: str
