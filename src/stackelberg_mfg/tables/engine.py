"""The engine for finite games. It carries the law forward exactly, as sampled jumps have no gradient."""

import math

import torch

from stackelberg_mfg.engine.architecture import Architecture, neutral_policy
from stackelberg_mfg.engine.interface import Budget, Engine
from stackelberg_mfg.engine.lagrangian import Lagrangian
from stackelberg_mfg.engine.noise import Noise, Size
from stackelberg_mfg.engine.rollout import Multiplier
from stackelberg_mfg.engine.rule import as_rule
from stackelberg_mfg.engine.score import Curves, Estimate
from stackelberg_mfg.engine.sizing import Sizing
from stackelberg_mfg.engine.strategy import Rule, Strategy
from stackelberg_mfg.equations.rates import refuse_impossible_start
from stackelberg_mfg.equations.rescaled import Rescaled
from stackelberg_mfg.equations.view import as_written, name_of
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.networks import time_basis
from stackelberg_mfg.networks.network import Network
from stackelberg_mfg.numerics.search import NonFiniteError, Search
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.tables.best_response import exploitability
from stackelberg_mfg.tables.chain import Chain
from stackelberg_mfg.tables.probe import ChainProbe
from stackelberg_mfg.tables.queries import ChainQueries
from stackelberg_mfg.tables.rollout import ChainRollout


class ChainSizing(Sizing):
    def step_bytes(self, settings: Settings, size: Size) -> float:
        m, dates, word = float(self.game.state_dim), float(self.game.time_steps), settings.precision / 8
        return dates * (40 * word * m * m + 100e3 + 32 * dates)


class ChainEngine(Chain, Engine):
    sizing_type = ChainSizing
    # Without sampling, precision is cheap.
    budget = Budget(
        first_tolerance=lambda tolerance: tolerance / 50,
        replicates=((1, math.inf),),
        downhill_moves=20,
        downhill_tolerance=1 / 100,
        fresh_samples=0,
    )

    def probe(self, dates: int, populations: int, agents: int) -> ChainProbe:
        return ChainProbe.draw(self, dates, populations, agents)

    def check_settings(self, settings: Settings) -> None:
        if self.game.payment and self.game.defines("utility") and settings.solver != "bellman":
            name = name_of(self.game)
            raise InputError(
                f"{name} defines a utility, but without payment_bounds finite games support only U(ξ) = ξ."
            )
        if settings.solver == "penalty" and settings.penalty_function != "quadratic":
            raise InputError(
                "A finite game carries only the moments of R, so it needs penalty_function=quadratic."
            )
        if settings.gauss_newton or (settings.solver == "penalty" and settings.penalty_curvature):
            raise InputError(
                "A finite game has neither a Brownian motion nor sampled agents, so it needs "
                "penalty_curvature=false and penalty_optimizer=adam."
            )

    def check_dynamics(self) -> None:
        refuse_impossible_start(self.game)

    def new_strategy(
        self, architecture: Architecture, seed: int, explicit: bool, rule: Rule | None, terminal_policy: bool
    ) -> Strategy:
        """Every network is a table, with a row a date."""
        states, policy, payment = self.game.state_dim, None, None
        if rule is None and self.game.policy_dim:
            rows = states if "x" in architecture.policy_reads else 1
            constant = architecture.policy_reads == "constant"
            times = (time_basis.constant if constant else time_basis.per_step)(self.dates)
            policy = neutral_policy(self, times, terminal_policy and not constant, rows=rows)
        if self.game.payment and not explicit:
            basis = time_basis.per_step if architecture.network == "lstm" else time_basis.constant
            payment = Network(basis(self.dates + 1), 1, rows=states)
        strategy = Strategy(self._values(), policy=policy, rule=rule, payment=payment, explicit=explicit)
        return strategy.to(self.like)

    def draw(self, size: Size, seed: int, *, balanced: bool = True, mirrored: bool = False) -> Noise:
        return Noise(self.like, self.like, None)

    def rollout(self, strategy: Strategy, noise: Noise, multiplier: Multiplier | None = None) -> ChainRollout:
        return ChainRollout(self, strategy, multiplier)

    @torch.no_grad()
    def calibrate(self, strategy: Strategy, architecture: Architecture, size: Size, seed: int) -> None:
        strategy.shift = ChainRollout(self, strategy).shift

    def queries(self, strategy: Strategy, size: Size) -> ChainQueries:
        return ChainQueries(self, strategy)

    def exploitability(
        self, strategy: Strategy, architecture: Architecture, size: Size, seed: int, control_benefit: float
    ) -> Estimate:
        return Estimate(exploitability(self, strategy), 0.0)

    def unregulated_curves(self) -> Curves:
        if self.game.unregulated_policy is None:
            return {}
        rule: Rule | None = as_rule(
            self.game.unregulated_policy, type(self)(as_written(self.game), self.like)
        )
        rule = self.game.rule(rule) if isinstance(self.game, Rescaled) else rule
        strategy = Strategy(self._values(), rule=rule).to(self.like)
        lagrangian = Lagrangian(strategy, self)
        noise, layout, search = self.draw(Size(1), 0), lagrangian.layout(self), Search(tolerance=1e-3)
        try:
            while not search.done:
                evaluation = lagrangian.measure(self, noise)
                lagrangian.move_to(search.advance(evaluation, layout), evaluation.follower_metric)
        except NonFiniteError:
            return {}
        with torch.no_grad():
            return {} if search.inner.exhausted else ChainRollout(self, strategy).curves(self.dt)

    def _values(self) -> Network:
        return Network(time_basis.per_step(self.dates + 1), 1, rows=self.game.state_dim)
