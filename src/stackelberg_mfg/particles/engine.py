"""The engine for diffusions: each part of the interface, and the file of this folder that provides it."""

import math
from functools import cached_property

import torch

from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.guide import Guide
from stackelberg_mfg.engine.interface import Budget, Engine, TrialStep
from stackelberg_mfg.engine.noise import Noise, Size, Tilt, seed_of
from stackelberg_mfg.engine.rollout import Multiplier
from stackelberg_mfg.engine.score import Estimate
from stackelberg_mfg.engine.strategy import Rule, Strategy
from stackelberg_mfg.equations.payment import Payment
from stackelberg_mfg.equations.typed import typed
from stackelberg_mfg.equations.units import Scale
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.best_response import BestResponse, deviation_width
from stackelberg_mfg.particles.calibration import calibrate, standardise_inputs
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.learning import learn_features
from stackelberg_mfg.particles.multiplier import rollout_with_multiplier
from stackelberg_mfg.particles.networks import NetworkBuilder
from stackelberg_mfg.particles.payment_terms import payment_terms
from stackelberg_mfg.particles.principals_noise import hedged_rollout
from stackelberg_mfg.particles.probe import ParticleProbe
from stackelberg_mfg.particles.queries import ParticleQueries
from stackelberg_mfg.particles.refusals import check_noise
from stackelberg_mfg.particles.rollout import ParticleRollout
from stackelberg_mfg.particles.sizing import ParticleSizing
from stackelberg_mfg.particles.tail_search import find_tilts
from stackelberg_mfg.particles.tilted import breakdown, simulated_costs
from stackelberg_mfg.settings import Settings


class ParticleEngine(Diffusion, Engine):
    sizing_type = ParticleSizing
    budget = Budget(
        # The first search need not be more exact than its one sample.
        first_tolerance=lambda tolerance: 0.01,
        # A noisy cost needs more replicates before its standard error can itself be trusted.
        replicates=((8, 1e-4), (16, 1e-3), (40, 8e-3), (96, 1.3e-2), (256, math.inf)),
        downhill_moves=2,
        downhill_tolerance=1 / 4,
        fresh_samples=12,
    )

    @cached_property
    def payment(self) -> Payment:
        return payment_terms(self)

    @property
    def smooth_in_dt(self) -> bool:
        # Bounds and kinks are rounded off over one step's noise.
        return self.integrable and not self.payment.bounded

    def probe(self, dates: int, populations: int, agents: int) -> ParticleProbe:
        return ParticleProbe.draw(self, dates, populations, agents)

    def state_scale(self) -> Scale:
        origin, unit = self.origin.double().clone(), self.unit.double().clone()
        if view := typed(self.game):
            # Of ordinary size, so that it is left as it is, and states scattered by it are of all types.
            origin[-1], unit[-1] = (view.count - 1) / 2, min(view.count / 3, 7)
        return Scale(origin, unit)

    def check_settings(self, settings: Settings) -> None:
        check_noise(self, settings)

    def sizing(self) -> ParticleSizing:
        return ParticleSizing.measure(self)

    def new_strategy(
        self, architecture: Architecture, seed: int, explicit: bool, rule: Rule | None, terminal_policy: bool
    ) -> Strategy:
        return NetworkBuilder(self, architecture, seed).strategy(explicit, rule, terminal_policy)

    def standardise_inputs(self, strategy: Strategy, size: Size, seed: int, trial_step: TrialStep) -> bool:
        return standardise_inputs(self, strategy, size, seed, trial_step)

    def rollout(
        self, strategy: Strategy, noise: Noise, multiplier: Multiplier | None = None
    ) -> ParticleRollout:
        if strategy.explicit and strategy.response.learned_features and torch.is_grad_enabled():
            return hedged_rollout(self, strategy, noise)[0]
        if multiplier is None:
            return ParticleRollout(simulated_costs(self, strategy, noise))
        return rollout_with_multiplier(self, strategy, noise, multiplier)

    def find_tilts(self, strategy: Strategy, seed: int) -> tuple[Tilt, ...]:
        with shards.whole():
            return find_tilts(self, strategy, seed_of(seed, "tail"))

    def learn_features(self, strategy: Strategy, size: Size, seed: int, stuck: bool) -> float | None:
        return learn_features(self, strategy, size, seed, stuck)

    def calibrate(self, strategy: Strategy, architecture: Architecture, size: Size, seed: int) -> None:
        calibrate(self, strategy, architecture, size, seed)

    def queries(self, strategy: Strategy, size: Size) -> ParticleQueries:
        return ParticleQueries(self, strategy, size)

    def exploitability(
        self, strategy: Strategy, architecture: Architecture, size: Size, seed: int, control_benefit: float
    ) -> Estimate:
        return BestResponse(self, strategy, architecture, size, seed, control_benefit).gain()

    def guided_gain(
        self,
        guide: Guide,
        strategy: Strategy,
        architecture: Architecture,
        size: Size,
        seed: int,
        benefit: float,
    ) -> Estimate | None:
        return BestResponse(self, strategy, architecture, size, seed, benefit).guided_gain(guide)

    def faults(self, strategy: Strategy, size: Size, seed: int) -> list[str]:
        return breakdown(self, strategy, size, seed)

    def deviation_width(self, strategy: Strategy) -> str:
        return deviation_width(strategy)
