"""What an engine finds in measured units, told in the user's."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.engine.findings import Equilibria, Equilibrium, LocalOptimum, Valleys
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.queries import Paths, Queries
from stackelberg_mfg.engine.score import Array, Curves, Estimate, Score
from stackelberg_mfg.equations.shared import Shared
from stackelberg_mfg.equations.units import Scale, Spreads, Units


class Rescaling(Protocol):
    """What was measured on a game, and its engine in those units or in any others."""

    units: Units
    spreads: Spreads

    def engine(self, units: Units) -> Engine: ...


def times(estimate: Estimate, unit: float) -> Estimate:
    return Estimate(estimate.value * unit, estimate.stderr * unit)


def array_to_user(values: Array, scale: Scale) -> Array:
    converted: Array = scale.origin.numpy() + scale.unit.numpy() * values
    return converted


def curves_to_user(curves: Curves, units: Units) -> Curves:
    scales = {"policy": units.policy, "mean_state": units.state, "mean_control": units.control}
    converted = dict(curves)
    for name, column in curves.items():
        overall = name.split("_type_")[0]
        stem, _, index = overall.rpartition("_")
        if overall == "mean_value":
            converted[name] = units.values().origin.numpy()[:-1] + units.agent_cost.unit * column
        elif scale := scales.get(stem):
            converted[name] = float(scale.origin[int(index)]) + float(scale.unit[int(index)]) * column
    return converted


def score_to_user(score: Score, units: Units) -> Score:
    agent, cost, sample = units.agent_cost.unit, score.principal_cost, score.payment_sample
    if sample is not None:
        final = float(units.state.origin[0]) + float(units.state.unit[0]) * sample[0]
        sample = final, units.payment_origin + units.principal_cost.unit * sample[1]
    return replace(
        score,
        principal_cost=Estimate(units.principal_total(cost.value), cost.stderr * units.principal_cost.unit),
        cost_before_top_up=units.principal_total(score.cost_before_top_up),
        participation_shortfall=times(score.participation_shortfall, agent),
        terminal_residual=score.terminal_residual * agent**2,
        control_benefit=score.control_benefit * agent,
        curves=curves_to_user(score.curves, units),
        final_state=array_to_user(score.final_state, units.state),
        payment_sample=sample,
    )


def equilibria_to_user(equilibria: Equilibria, units: Units) -> Equilibria:
    found = (
        Equilibrium(
            units.principal_total(one.principal_cost), curves_to_user(one.curves, units), one.amplification
        )
        for one in equilibria.found
    )
    return replace(equilibria, found=tuple(found))


def valleys_to_user(valleys: Valleys, units: Units) -> Valleys:
    optima = (
        LocalOptimum(units.principal_total(one.principal_cost), array_to_user(one.policy, units.policy))
        for one in valleys.optima
    )
    unit = units.principal_cost.unit
    return replace(valleys, optima=tuple(optima), missed=valleys.missed * unit, gain=valleys.gain * unit)


class QueriesInUserUnits(Queries):
    def __init__(self, measured: Queries, units: Units) -> None:
        super().__init__(measured.game)
        self.measured, self.units, self.state_axes = measured, units, measured.state_axes
        self.agents_interact = measured.agents_interact

    def policy(self, date: int, x: Any, population: Any) -> Tensor:
        return self.units.policy.to_user(
            self.measured.policy(date, self._states(x), self._states(population))
        )

    def control(self, date: int, x: Any, population: Any) -> Tensor:
        return self.units.control.to_user(
            self.measured.control(date, self._states(x), self._states(population))
        )

    def played(self, date: int, x: Any, alpha: Tensor, population: Any) -> Tensor:
        scale = self.units.control
        return scale.to_user(
            self.measured.played(date, self._states(x), scale.from_user(alpha), self._states(population))
        )

    def value(self, date: int, x: Any) -> Tensor:
        value = self.measured.value(date, self._states(x)).double()
        return float(self.units.values().origin[date]) + self.units.agent_cost.unit * value

    def payment(self, paths: Any) -> Tensor:
        paid = self.measured.payment(self._states(paths)).double()
        return self.units.payment_origin + self.units.principal_cost.unit * paid

    def simulate(self, agents: int, seed: int) -> Paths:
        return self._to_user(self.measured.simulate(agents, seed))

    def given(self, shared: Shared) -> Queries:
        return QueriesInUserUnits(self.measured.given(shared), self.units)

    def reference_paths(self) -> Paths:
        return self._to_user(self.measured.reference_paths())

    def named(self, x: Tensor) -> Any:
        return self.measured.named(x)

    def _to_user(self, paths: Paths) -> Paths:
        units = self.units
        return replace(
            paths,
            states=paths.states if units.state.is_identity else self._states_to_user(paths.states),
            controls=array_to_user(paths.controls, units.control),
            policy=array_to_user(paths.policy, units.policy),
            values=array_to_user(paths.values.T, units.values()).T,
            payment=None
            if paths.payment is None
            else units.payment_origin + units.principal_cost.unit * paths.payment,
        )

    def _states_to_user(self, states: Array) -> Array:
        game: Any = self.game
        converted: Array = game.states_to_user(torch.from_numpy(states).to(game._like.dtype)).numpy()
        return converted

    def _states(self, x: Any) -> Any:
        """States of a wrong shape are passed on, for the engine to refuse."""
        scale = self.units.state
        if x is None or scale.is_identity:
            return x
        states = x.detach().cpu() if isinstance(x, Tensor) else torch.as_tensor(np.array(x, dtype=float))
        if len(scale.unit) > 1 and states.shape[-1:] != scale.unit.shape:
            return x
        return scale.from_user(states).reshape(states.shape).numpy()
