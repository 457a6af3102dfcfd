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
from stackelberg_mfg.engine.noise import Noise, Size, Tilt, seed_of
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
from stackelberg_mfg.solvers.coarse_grid import CoarseGrid, Grid, copy_input_scales, misleads, refine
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
        self.lagrangian, stiff = self._first_lagrangian()
        self.refinement = self._new_refinement()
        self.reviews = Reviews(kinked=self.strategy.rent is not None)
        # Given steps are spent on the game's own dates. So are the few that a linear contract takes.
        short = self.settings.steps or (self.strategy.explicit and not self.strategy.reads_value)
        coarse = not (stiff or short) and CoarseGrid.pays(self.engine(), self.architecture)
        self._grid: Grid = "coarse" if coarse else "fine"
        self._coarse: tuple[Engine, CoarseGrid] | None = None
        self._to_review: tuple[Tensor, Metric] | None = None
        self._fixed_sample: tuple[Engine, Noise] | None = None

    def _first_lagrangian(self) -> tuple[Lagrangian, bool]:
        """And whether the game is stiff."""
        engine, seed, strategy = self.engine(), self.settings.seed, self._new_strategy(self.problem)
        strategy.binds_participation = True
        lagrangian = Lagrangian(strategy, engine)
        trial_step = partial(lagrangian.trial_step, engine)
        if stiff := engine.standardise_inputs(strategy, self.size, seed, trial_step):
            lagrangian.take_damped_steps(engine, engine.draw(self.size, seed_of(seed, "weights")))
        return lagrangian, stiff

    def _new_refinement(self) -> Refinement:
        tolerance = self.settings.tolerance * (1 if self.strategy.rent is None else _BOUNDED_SLACK)
        exact, heavy_tails = not self.engine().budget.fresh_samples, self.strategy.reads_value
        return Refinement(
            self._new_search(), tolerance, exact, self.settings.steps, heavy_tails, step=self.step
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
        engine, strategy = self._coarse_grid() if self._grid == "coarse" else (self.engine(), self.strategy)
        rollout = self.lagrangian(engine, self._noise(engine), strategy)
        # The penalty is reported but not followed. Euler's scheme leaves a floor under E[R²] that depends on
        # the policy, so its gradient would bend the answer; the multiplier enforces R = 0 without that.
        with torch.no_grad():
            residual = rollout.penalty()
        return rollout, residual, residual, self.settings.nu

    def _coarse_grid(self) -> CoarseGrid:
        engine, seed = self.engine(), seed_of(self.settings.seed, "weights")
        if self._coarse is None or self._coarse[0] is not engine:
            grid = CoarseGrid.of(engine, self.strategy, self.architecture, seed, self.problem.terminal_policy)
            self._coarse = engine, grid
        return self._coarse[1]

    def _noise(self, engine: Engine) -> Noise:
        sample = self.refinement.sample
        if sample == 0 and self._fixed_sample and self._fixed_sample[0] is engine:
            return self._fixed_sample[1]
        noise = engine.draw(self.size, seed_of(self.settings.seed, "training", sample))
        if sample == 0:
            self._fixed_sample = engine, noise
        return noise

    def update(self) -> None:
        super().update()
        # Only now is the step's memory free.
        due, self._to_review = self._to_review, None
        if due:
            self._review_if_due(*due)

    def _update(self, rollout: Rollout, row: dict[str, float]) -> None:
        evaluation = self.lagrangian.read(rollout)
        # Lightning clears the gradients of the weights that it began with, but not of grown ones.
        self.lagrangian.zero_grad()
        self.coarse_steps += self._grid == "coarse"
        if self._grid != "fine" and misleads(self._grid, self.refinement, self.lagrangian, evaluation):
            self._start_again()
            return
        self._grid = "fine" if self._grid == "refined" else self._grid
        try:
            point = self.refinement.advance(
                evaluation, self.lagrangian.layout(self.engine()), partial(self._adapt, rollout)
            )
        except NonFiniteError:
            if self._grid == "coarse":
                self._start_again()
                return
            advice = (
                "Try a smaller dt, bounds on the control or the policy, or states and costs nearer to one"
            )
            advice += ", or precision=64." if self.settings.precision == 32 else "."
            raise self._divergence(rollout, advice) from None
        if evaluation.finite and not self.strategy.explicit:
            rollout.fit_initial_value()
        self.lagrangian.move_to(point, evaluation.follower_metric)
        if self._grid == "fine":
            self._to_review = point, evaluation.follower_metric
        elif self.refinement.rounds:
            self._start_again()

    def _start_again(self) -> None:
        """On the game's own dates."""
        with shards.whole():
            self.lagrangian.load_state_dict(self._first_lagrangian()[0].state_dict())
        self._grid, self.strategy.tilts, self.refinement = "fine", (), self._new_refinement()

    def _review_if_due(self, point: Tensor, metric: Metric) -> None:
        # A grid that stands by does better. Under a smooth payment, grown layers have derailed the search.
        may_learn = self.patience is None and (self.strategy.payment is None or self.reviews.kinked)
        features = self.strategy.response.weight.shape[1]
        few_agents = self.size.agents * self.size.populations < _AGENTS_PER_FEATURE * features
        if may_learn and self.reviews.due(self.refinement, few_agents) and self._has_room_to_grow():
            self._review_features(point, metric)

    def _adapt(self, rollout: Rollout, near_end: bool) -> bool:
        """Suit the networks' inputs, the dates and the tilts to the search. Says whether any changed."""
        changed = rollout.standardise(beyond=0.35)
        if self._grid == "coarse" and changed:
            copy_input_scales(self._coarse_grid().strategy, self.strategy)
            copy_input_scales(self.strategy, self._coarse_grid().strategy)
        if self._grid == "coarse" and near_end:
            self._grid, changed = "refined", True
            refine(self.refinement.search)
        if near_end and (tilts := self.engine().find_tilts(self.strategy, self.settings.seed)):
            self.strategy.tilts, self.refinement.stratified, changed = tilts, True, True
        return changed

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
        seed = seed_of(self.settings.seed, "features", self.step - 1)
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
            "grid": self._grid,
            "coarse_steps": self.coarse_steps,
            "tilts": [list(tilt) for tilt in self.strategy.tilts],
        }

    def load_scratch(self, scratch: dict[str, Any]) -> bool:
        same_tensors = scratch["lagrangian"].keys() == self._own_tensors().keys()
        if not (same_tensors and state.fits(self.refinement, scratch["refinement"])):
            return False
        self.lagrangian.load_state_dict(scratch["lagrangian"], strict=False)
        state.restore(self.refinement, scratch["refinement"])
        self.reviews = Reviews(**scratch.get("reviews", {}))
        self.strategy.tilts = tuple(Tilt(*tilt) for tilt in scratch["tilts"])
        self._grid, self.coarse_steps, self._coarse = scratch["grid"], scratch["coarse_steps"], None
        return True

    def start_from_answer(self) -> None:
        # The steps taken count against the budget, and number the fresh samples.
        self.refinement.step, self._grid = self.step, "fine"
        self.lagrangian.follow_growth()

    def _own_tensors(self) -> dict[str, Tensor]:
        """The multiplier, and whatever else the Lagrangian adds to the strategy."""
        tensors = self.lagrangian.state_dict()
        return {name: tensor for name, tensor in tensors.items() if not name.startswith("strategy.")}
