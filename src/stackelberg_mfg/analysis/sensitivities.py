"""The optimal cost's derivative in each parameter, from differences of the Lagrangian.

Nothing is solved again. Differences, unlike autograd, also follow a parameter through `math`, a property, a
bound or the game's constructor.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch

from stackelberg_mfg.analysis.envelope import Envelope, OnSample, envelope_of
from stackelberg_mfg.analysis.finding import Finding, NotApplicable
from stackelberg_mfg.analysis.subject import Subject, failures_of
from stackelberg_mfg.analysis.variants import with_parameters
from stackelberg_mfg.engine.score import Estimate
from stackelberg_mfg.errors import DivergenceError, InputError
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.models.game import Game

# The relative step, and the factors by which it shrinks while the slopes to its two sides differ.
_STEP, _SHRINKING = 1e-3, (1, 30, 900)
# The standard error that is sought, as a share of the derivative; and the share of what is at stake below
# which the effect of doubling a parameter is not worth measuring.
_ACCURACY, _NEGLIGIBLE = 0.005, 0.002
# Of that negligible effect.
_ROUNDING = 1e-4

Entry = tuple[int, ...]


def sensitivities(subject: Subject) -> Finding:
    solution, notes, failures = subject.solution, [], []
    if subject.settings.solver == "penalty":
        (solution,) = subject.solve(subject.task)
        notes.append(
            "solver=penalty has no adjoint, so these are derivatives at the optimum that "
            f"solver={solution.settings.solver} reaches from the run's policy."
        )
        failures = failures_of([solution])
    game, envelope = subject.game, envelope_of(solution)
    differences = _Differences(game, envelope, cache(envelope.at(game)), subject.stake)
    if not math.isfinite(differences.here(0)):
        raise DivergenceError("The Lagrangian of the run's own game is not finite.")
    slopes, errors, elasticities, skipped = {}, {}, {}, {}
    cost = solution.principal_cost
    has_size = abs(cost) > 3 * solution.principal_cost_stderr + 1e-6 * subject.stake
    for name, value in _continuous_parameters(game).items():
        try:
            table = np.array([differences.slope(name, entry) for entry in np.ndindex(np.shape(value))])
        except NotApplicable as reason:
            skipped[name] = str(reason)
            continue
        slope, stderr = (column.reshape(np.shape(value)) for column in table.T)
        slopes[name], errors[name] = slope.tolist(), stderr.tolist()
        elasticities[name] = (slope * np.array(value) / cost + 0.0).tolist() if has_size else None
    if subject.answer.rule is not None and game.policy_dim:
        notes.append("The policy is fixed, so these are derivatives of its cost.")
    if "T" in slopes:
        notes.append("T changes with the number of dates fixed.")
    if not has_size:
        notes.append("The cost cannot be told from zero, so it has no elasticities.")
    notes += [
        f"A share in {name} rises at the others' expense, in proportion." for name in differences.shares
    ]
    notes += [f"{name} is left out, because {reason}." for name, reason in skipped.items()]
    values = {"sensitivities": slopes, "sensitivities_stderr": errors, "elasticities": elasticities}
    return Finding(values, notes, failures)


def _continuous_parameters(game: BaseGame) -> dict[str, Any]:
    """A whole number counts, unless it is annotated as `int`. dt has a part of its own."""
    annotations = {
        name: kind
        for owner in reversed(type(game).__mro__)
        for name, kind in vars(owner).get("__annotations__", {}).items()
    }
    return {
        name: value
        for name, value in game.parameter_values().items()
        if name != "dt"
        and not isinstance(value, bool | str | None)
        and not (isinstance(value, int) and annotations.get(name) in (int, "int"))
    }


@dataclass
class _Differences:
    game: BaseGame
    envelope: Envelope
    here: OnSample
    stake: float

    def __post_init__(self) -> None:
        self.values = self.game.parameter_values()
        # The lists that the game accepts only while they sum to one.
        self.shares: list[str] = []

    def slope(self, name: str, entry: Entry) -> Estimate:
        values = np.array(self.values[name], dtype=float)
        if name == "rho" and isinstance(self.game, Game) and values == 0:
            return Estimate(0.0, 0.0)  # The law of the noise is even in rho.
        size = abs(values[entry]) or np.abs(values).max() or 0.1
        slight, gaps = _NEGLIGIBLE * self.stake / size, []
        for factor in _SHRINKING:
            quotient = self._quotient(name, entry, _STEP * size / factor)
            slope, gap = quotient(0)
            gaps.append(gap)
            if gap <= 0.04 * abs(slope) + slight:
                break
        else:
            # Around a smooth extremum the gap shrinks with the step.
            if not gaps[-1] < gaps[0] / 100:
                raise NotApplicable("the cost has a kink or a jump in it here")
        if slope == gap == 0:
            return Estimate(0.0, 0.0)
        samples = [slope]
        while len(samples) < self.envelope.most:
            samples.append(quotient(len(samples))[0])
            mean, stderr = Estimate.of(torch.tensor(samples, dtype=torch.float64))
            # A few samples may agree by chance, so they must agree better.
            allowed = (_ACCURACY * abs(mean) + slight / 10) * min(1.0, len(samples) / 8)
            if len(samples) >= self.envelope.fewest and stderr <= allowed:
                break
        found = Estimate.of(torch.tensor(samples, dtype=torch.float64))
        return found if abs(found.value) + found.stderr > _ROUNDING * slight else Estimate(0.0, 0.0)

    def _quotient(self, name: str, entry: Entry, step: float) -> Callable[[int], tuple[float, float]]:
        """On each sample: the slope, and by how much it differs between two neighbouring steps."""
        sides, refusal = dict[int, OnSample](), ""
        for steps in (1, -1, 2, -2):
            if len(sides) < 2 and (abs(steps) == 1 or steps // 2 in sides):
                try:
                    sides[steps] = self._lagrangian(name, entry, steps * step)
                except NotApplicable:
                    raise
                except Exception as error:  # A count that is no longer whole fails in any way.
                    refusal = refusal or str(error).rstrip(".")
        if len(sides) < 2:
            if self._holds_shares(name) and name not in self.shares:
                self.shares.append(name)
                return self._quotient(name, entry, step)
            raise NotApplicable(f"the game takes no nearby value ({refusal})")
        sides[0] = self.here

        def quotient(sample: int) -> tuple[float, float]:
            low, middle, high = (sides[steps](sample) for steps in sorted(sides))
            bend = (high - 2 * middle + low) / step
            return (high - low) / (2 * step) - sorted(sides)[1] * bend, abs(bend)

        return quotient

    def _holds_shares(self, name: str) -> bool:
        return np.ndim(self.values[name]) == 1 and math.isclose(sum(self.values[name]), 1, abs_tol=1e-6)

    def _lagrangian(self, name: str, entry: Entry, change: float) -> OnSample:
        values = np.array(self.values[name], dtype=float)
        moved = values[entry] + change
        if name in self.shares:
            values[entry] = 0
            others = values if values.any() else np.arange(len(values)) != entry[0]
            values = others * (1 - moved) / others.sum()
        values[entry] = moved
        changes = {name: values.tolist()} | ({"dt": moved / self.game.time_steps} if name == "T" else {})
        value = cache(self.envelope.at(with_parameters(self.game, changes)))
        if not math.isfinite(value(0)):
            raise InputError("the cost is not finite there")
        return value
