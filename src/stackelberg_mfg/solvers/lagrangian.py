"""`lagrangian`, `nested` and `explicit_payment`: Gauss–Newton for the agents, quasi-Newton for the principal.

With an explicit payment the agents are in equilibrium by construction, so there is no multiplier, and z is
one more choice of the principal.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.engine.design import Design
from stackelberg_mfg.engine.interface import Engine, Rollout
from stackelberg_mfg.engine.lagrangian import Lagrangian
from stackelberg_mfg.engine.noise import Noise, Size, seed_of
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.numerics.refinement import Refinement
from stackelberg_mfg.numerics.search import NoWayBack, Search
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solvers import state
from stackelberg_mfg.solvers.base import Solver
from stackelberg_mfg.solvers.calibration import calibrate, fit_initial_value
from stackelberg_mfg.solvers.pilot import choose_frames


class LagrangianSolver(Solver):
    def __init__(self, engine: Callable[[], Engine], settings: Settings, strategy: Strategy) -> None:
        super().__init__(engine, settings)
        strategy.binds_participation = True
        self.lagrangian = Lagrangian(strategy, engine())
        exact = engine().exact
        # The first search need not be more exact than its one sample. Without sampling, precision is cheap.
        search = Search(settings.tolerance / 50 if exact else 0.01, nested=settings.solver == "nested")
        self.refinement = Refinement(search, settings.tolerance, exact, settings.steps)
        self._fixed_sample: tuple[Engine, Noise] | None = None
        if not exact:
            choose_frames(self.lagrangian, engine(), self.size, settings.seed)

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
            residual = rollout.penalty(None)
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
                evaluation, self.lagrangian.layout(self.engine()), lambda: rollout.reframe(beyond=0.35)
            )
        except NoWayBack:
            advice = (
                "Try a smaller dt, bounds on the control or the policy, or states and costs nearer to one"
            )
            advice += ", or precision=64." if self.settings.precision == 32 else "."
            raise self._divergence(rollout, advice) from None
        if evaluation.finite and rollout.accounts is not None and not self.strategy.explicit:
            fit_initial_value(rollout.accounts)
        self.lagrangian.move_to(point, evaluation.follower_metric)

    def final_strategy(self, size: Size) -> Strategy:
        design = Design.of(self.engine(), self.settings, deep=False)
        return calibrate(copy.deepcopy(self.strategy), design, size, self.settings.seed)

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"refinement": state.to_plain(self.refinement)}

    def set_extra_state(self, saved: dict[str, Any]) -> None:
        super().set_extra_state(saved)
        state.restore(self.refinement, saved["refinement"])
