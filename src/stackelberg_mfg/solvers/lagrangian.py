"""`lagrangian`, `nested` and `explicit_payment`: Gauss–Newton for the agents, quasi-Newton for the principal.

With an explicit payment the agents are in equilibrium by construction, so there is no multiplier, and z is
one more choice of the principal.
"""

import copy
import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.lagrangian import Lagrangian
from stackelberg_mfg.engine.noise import Noise, Size, seed_of
from stackelberg_mfg.engine.rollout import Rollout
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.numerics.refinement import Refinement
from stackelberg_mfg.numerics.search import NoWayBack, Search
from stackelberg_mfg.solvers import state
from stackelberg_mfg.solvers.base import Problem
from stackelberg_mfg.solvers.strategy_solver import StrategySolver


class LagrangianSolver(StrategySolver):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        engine, settings, strategy = self.engine(), self.settings, self._new_strategy(problem)
        strategy.binds_participation = True
        self.lagrangian = Lagrangian(strategy, engine)
        search = Search(engine.budget.first_tolerance(settings.tolerance), nested=settings.solver == "nested")
        self.refinement = Refinement(
            search, settings.tolerance, not engine.budget.fresh_samples, settings.steps
        )
        self._fixed_sample: tuple[Engine, Noise] | None = None
        engine.standardise_inputs(
            strategy, self.size, settings.seed, partial(self.lagrangian.trial_step, engine)
        )

    @property
    def strategy(self) -> Strategy:  # type: ignore[override]
        return self.lagrangian.strategy

    @property
    def finished(self) -> bool:
        return self.refinement.finished

    @property
    def cut_short(self) -> bool:
        return self.refinement.rounds == 0 or self.refinement.search.gave_up

    @property
    def cost_stderr(self) -> float:
        return math.hypot(self.refinement.correction.cost_stderr, self.refinement.cost_shift)

    def _simulate(self) -> tuple[Rollout, Tensor, Tensor, float]:
        rollout = self.lagrangian(self.engine(), self._noise())
        # The penalty is reported but not followed. Euler's scheme leaves a floor under E[R²] that depends on
        # the policy, so its gradient would bend the answer; the multiplier enforces R = 0 without that.
        with torch.no_grad():
            residual = rollout.penalty()
        return rollout, residual, residual, self.settings.nu

    def _noise(self) -> Noise:
        engine, sample = self.engine(), self.refinement.sample
        if sample == 0 and self._fixed_sample and self._fixed_sample[0] is engine:
            return self._fixed_sample[1]
        noise = engine.draw(self.size, seed_of(self.settings.seed, "training", sample))
        if sample == 0:
            self._fixed_sample = engine, noise
        return noise

    def _update(self, rollout: Rollout, row: dict[str, float]) -> None:
        evaluation = self.lagrangian.read(rollout)
        try:
            point = self.refinement.advance(
                evaluation, self.lagrangian.layout(self.engine()), lambda: rollout.standardise(beyond=0.35)
            )
        except NoWayBack:
            advice = (
                "Try a smaller dt, bounds on the control or the policy, or states and costs nearer to one"
            )
            advice += ", or precision=64." if self.settings.precision == 32 else "."
            raise self._divergence(rollout, advice) from None
        if evaluation.finite and not self.strategy.explicit:
            rollout.fit_initial_value()
        self.lagrangian.move_to(point, evaluation.follower_metric)

    def final_strategy(self, size: Size) -> Strategy:
        strategy = copy.deepcopy(self.strategy)
        self.engine().calibrate(strategy, self.architecture, size, self.settings.seed)
        strategy.binds_participation = False
        return strategy.requires_grad_(False)

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"refinement": state.to_plain(self.refinement)}

    def set_extra_state(self, saved: dict[str, Any]) -> None:
        super().set_extra_state(saved)
        state.restore(self.refinement, saved["refinement"])
