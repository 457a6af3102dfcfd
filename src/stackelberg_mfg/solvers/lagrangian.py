"""`lagrangian`, `nested` and `explicit_payment`: Gauss–Newton for the agents, quasi-Newton for the principal.

With an explicit payment the agents are in equilibrium by construction, so there is no multiplier, and z is
one more choice of the principal.
"""

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.lagrangian import Lagrangian
from stackelberg_mfg.engine.memory import available_bytes
from stackelberg_mfg.engine.noise import Noise, Size, seed_of
from stackelberg_mfg.engine.rollout import Rollout
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.numerics.metric import Metric
from stackelberg_mfg.numerics.refinement import Refinement
from stackelberg_mfg.numerics.reviews import Reviews
from stackelberg_mfg.numerics.ridge import Ridge
from stackelberg_mfg.numerics.search import NonFiniteError, Search
from stackelberg_mfg.solvers import state
from stackelberg_mfg.solvers.base import Outcome, Problem
from stackelberg_mfg.solvers.strategy_solver import StrategySolver

# What learned layers add to a step's memory, as a multiple of it.
_GROWN_MEMORY = 2
# Bounded payments that differ much give about the same incentives and cost, so one is sought less closely.
_BOUNDED_SLACK = 7
# Agents count as few below this.
_AGENTS_PER_FEATURE = 40


class LagrangianSolver(StrategySolver):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        engine, settings, strategy = self.engine(), self.settings, self._new_strategy(problem)
        strategy.binds_participation = True
        self.lagrangian = Lagrangian(strategy, engine)
        tolerance = settings.tolerance * (1 if strategy.rent is None else _BOUNDED_SLACK)
        self.refinement = Refinement(
            self._new_search(), tolerance, not engine.budget.fresh_samples, settings.steps
        )
        self.reviews = Reviews(kinked=strategy.rent is not None)
        self._fixed_sample: tuple[Engine, Noise] | None = None
        trial_step = partial(self.lagrangian.trial_step, engine)
        if engine.standardise_inputs(strategy, self.size, settings.seed, trial_step):
            self.lagrangian.take_damped_steps(
                engine, engine.draw(self.size, seed_of(settings.seed, "weights"))
            )

    @property
    def strategy(self) -> Strategy:  # type: ignore[override]
        return self.lagrangian.strategy

    def outcome(self) -> Outcome:
        refinement = self.refinement
        return Outcome(
            finished=refinement.finished,
            cut_short=refinement.rounds == 0 or refinement.search.gave_up,
            cost_stderr=refinement.cost_stderr,
        )

    def _new_search(self) -> Search:
        tolerance = self.engine().budget.first_tolerance(self.settings.tolerance)
        # The best bounded payment jumps between its bounds, which no features follow.
        ridge = Ridge(stays=self.strategy.rent is not None)
        return Search(tolerance, nested=self.settings.solver == "nested", ridge=ridge)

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
        # Lightning clears the gradients of the weights that it began with, but not of grown ones.
        self.lagrangian.zero_grad()
        try:
            point = self.refinement.advance(
                evaluation, self.lagrangian.layout(self.engine()), lambda: rollout.standardise(beyond=0.35)
            )
        except NonFiniteError:
            advice = (
                "Try a smaller dt, bounds on the control or the policy, or states and costs nearer to one"
            )
            advice += ", or precision=64." if self.settings.precision == 32 else "."
            raise self._divergence(rollout, advice) from None
        if evaluation.finite and not self.strategy.explicit:
            rollout.fit_initial_value()
        self.lagrangian.move_to(point, evaluation.follower_metric)
        # A grid that stands by does better. Under a smooth payment, grown layers have derailed the search.
        may_learn = self.patience is None and (self.strategy.payment is None or self.reviews.kinked)
        features = self.strategy.response.weight.shape[1]
        few_agents = self.size.agents * self.size.populations < _AGENTS_PER_FEATURE * features
        if may_learn and self.reviews.due(self.refinement, few_agents) and self._has_room_to_grow():
            self._review_features(point, evaluation.follower_metric)

    def _has_room_to_grow(self) -> bool:
        needed = (
            _GROWN_MEMORY * self.engine().sizing().step_bytes(self.settings, self.size) / shards.world_size()
        )
        lacking = self.strategy.response.learned is None and needed > available_bytes(
            self.settings.accelerator
        )
        return not shards.average(self.strategy.shift.new_tensor(float(lacking)))

    def _review_features(self, point: Tensor, metric: Metric) -> None:
        """Learn features where the principal last stood, if they are needed, and search again with them."""
        before, had_learned = self.refinement.search, self.strategy.response.learned is not None
        if before.region.center.exists and not before.done:
            self.lagrangian.move_to(before.region.center.point, metric)
        seed = seed_of(self.settings.seed, "features", self.step)
        with shards.whole():
            gain = self.engine().learn_features(
                self.strategy, self.size, seed, self.reviews.stuck(self.refinement)
            )
        if gain is None:
            self.lagrangian.move_to(point, metric)
            return
        search = self._new_search()
        # An explicit payment makes the features hers, so what was known of her weights no longer holds.
        if had_learned and not self.strategy.explicit:
            search.inherit(before)
        # Errors are measured against all of p, of which the last layer now gives only a part.
        with torch.no_grad(), shards.whole():
            rollout = self.engine().rollout(self.strategy, self.engine().draw(self.size, seed))
            search.inner.least_scale[0] += rollout.output_size("response")
        self.lagrangian.follow_growth()
        self.reviews.note_growth(gain, before, bool(self.lagrangian.leaders))
        self.refinement = self.refinement.afresh(search)

    def final_strategy(self, size: Size) -> Strategy:
        strategy = copy.deepcopy(self.strategy)
        self.engine().calibrate(strategy, self.architecture, size, self.settings.seed)
        strategy.binds_participation = False
        return strategy.requires_grad_(False)

    def scratch(self) -> dict[str, Any]:
        return {
            "lagrangian": self._own_tensors(),
            "refinement": state.to_plain(self.refinement),
            "reviews": state.to_plain(self.reviews),
        }

    def load_scratch(self, scratch: dict[str, Any]) -> bool:
        same_tensors = scratch["lagrangian"].keys() == self._own_tensors().keys()
        if not (same_tensors and state.fits(self.refinement, scratch["refinement"])):
            return False
        self.lagrangian.load_state_dict(scratch["lagrangian"], strict=False)
        state.restore(self.refinement, scratch["refinement"])
        self.reviews = Reviews(**scratch.get("reviews", {}))
        return True

    def start_from_answer(self) -> None:
        # The steps taken count against the budget, and number the fresh samples.
        self.refinement.step = self.step
        self.lagrangian.follow_growth()

    def _own_tensors(self) -> dict[str, Tensor]:
        """The multiplier, and whatever else the Lagrangian adds to the strategy."""
        tensors = self.lagrangian.state_dict()
        return {name: tensor for name, tensor in tensors.items() if not name.startswith("strategy.")}
