"""A trained `Strategy` as an `Answer`. Everything is measured on noise that training never saw."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.certificate.interaction import agents_interact, without_interaction
from stackelberg_mfg.certificate.other_equilibria import by_construction, equilibria
from stackelberg_mfg.certificate.other_prices import other_prices
from stackelberg_mfg.certificate.other_valleys import ValleySearch
from stackelberg_mfg.certificate.sketch import Reading, Sketch, Subject
from stackelberg_mfg.certificate.stationarity import stationarity
from stackelberg_mfg.engine.answer import Answer
from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.findings import Equilibria, Valleys
from stackelberg_mfg.engine.guide import Guide
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.noise import Size, seed_of
from stackelberg_mfg.engine.queries import Queries
from stackelberg_mfg.engine.score import Curves, Estimate, Score, final_stock
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.engine.user_units import (
    QueriesInUserUnits,
    curves_to_user,
    equilibria_to_user,
    score_to_user,
    times,
    valleys_to_user,
)
from stackelberg_mfg.equations.units import Spreads, Units
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solvers.advice import advice_for
from stackelberg_mfg.solvers.base import Problem

_WIDTH_ON_THIN_POPULATIONS = 8
_LEAST_REPLICATES_TO_HEDGE = 16
# As `Budget.replicates`, for a cost that bends: balanced noise leaves it much noisier.
_REPLICATES_WITH_LAYERS = ((8, 1e-4), (16, 1e-3), (256, math.inf))


class StrategyAnswer(Answer):
    """`engine` and `strategy` are in `units`. All that `Answer` declares is in the user's."""

    def __init__(
        self, problem: Problem, engine: Engine, units: Units, strategy: Strategy, size: Size, cut_short: bool
    ) -> None:
        self.problem, self.engine, self.units, self.strategy, self.size = (
            problem,
            engine,
            units,
            strategy,
            size,
        )
        settings, spreads = problem.settings, problem.rescaling.spreads
        self.game, self.settings, self.cut_short = problem.engine().game, settings, cut_short
        self.rule, self.deviation_width = problem.rule, engine.deviation_width(strategy)
        self._spreads = spreads.within(units)
        self._score = score(engine, strategy, size, settings.seed, self._spreads)
        self.score = score_to_user(self._score, units)
        self.learned_policy_of_time = strategy.rule is None and (
            strategy.policy is None or settings.policy == "t"
        )
        # The certificate's networks are its own, and richer than the default ones, whatever was trained.
        width = engine.sizing_type(engine.game).default_width(Settings()) * 3 // 2
        network = "lstm" if strategy.reads_path else "feedforward"
        self._architecture = Architecture(network, settings.policy, width, knots=17)

    @cached_property
    def queries(self) -> Queries:
        queries = self.engine.queries(self.strategy, self.size)
        return queries if self.units.is_identity else QueriesInUserUnits(queries, self.units)

    def exploitability(self) -> Estimate:
        gain = self.engine.exploitability(
            self.strategy, self._architecture, self.size, self.settings.seed, self._score.control_benefit
        )
        return times(gain, self.units.agent_cost.unit)

    def guided_gain(self, guide: Guide) -> Estimate | None:
        seed, benefit = self.settings.seed, self._score.control_benefit
        gain = self.engine.guided_gain(
            guide.within(self.units), self.strategy, self._architecture, self.size, seed, benefit
        )
        return gain and times(gain, self.units.agent_cost.unit)

    def stationarity(self) -> Estimate | None:
        # Measured from an origin that the game suggests, the best policy may have no size at all.
        shifted = self.strategy.policy is not None and self.units.policy.origin.any()
        least = float(self._spreads.policy.unit.norm()) / 4 if shifted else 0.0
        architecture = self._architecture
        if self.engine.noiseless_effort:
            # A thin population cannot tell many units apart, and their equations then do not settle.
            architecture = replace(architecture, width=_WIDTH_ON_THIN_POPULATIONS)
        return stationarity(self.engine, self.strategy, architecture, self.size, self.settings.seed, least)

    def equilibria(self) -> Equilibria | None:
        if self.strategy.explicit:
            found = by_construction(self._subject)
        elif not agents_interact(self.engine, self.strategy):
            found = without_interaction(self._score)
        elif self._sketch:
            found = equilibria(*self._sketch)
        else:
            return None
        return equilibria_to_user(replace(found, other_prices=other_prices(self._subject)), self.units)

    def valleys(self) -> Valleys | None:
        if (self.strategy.policy is None and not self.strategy.explicit) or not self._sketch:
            return None
        return valleys_to_user(ValleySearch(*self._sketch).valleys(), self.units)

    @cached_property
    def _subject(self) -> Subject:
        by_path = self.strategy.payment is not None and self.settings.network == "lstm"
        return Subject(
            self.engine,
            self.strategy,
            self._architecture,
            self.size,
            self.settings.seed,
            self._score,
            self._spreads,
            by_path,
        )

    @cached_property
    def _sketch(self) -> tuple[Sketch, Reading] | None:
        return Sketch.coarse(self._subject)

    def faults(self) -> list[str]:
        return self.engine.faults(self.strategy, self.size, self.settings.seed)

    def advice(self, check: str) -> str:
        return advice_for(check, self.game, self.settings, self.cut_short)

    def unregulated_curves(self) -> Curves:
        curves = self.engine.unregulated_curves()
        return curves and curves_to_user(curves, self.units)


@torch.no_grad()
def score(engine: Engine, strategy: Strategy, size: Size, seed: int, spreads: Spreads | None = None) -> Score:
    """Agents interact, so standard errors come from independent replicates of the whole population."""
    totals: list[Tensor] = []
    curves: list[Curves] = []
    residuals, final_states, final_stocks, imbalances = [], [], [], []
    enough = _REPLICATES_WITH_LAYERS if strategy.response.learned_features else engine.budget.replicates
    batch = size.batch(engine.path_length)
    while True:
        rollout = engine.rollout(strategy, engine.draw(batch, seed_of(seed, "score", len(totals))))
        shortfall = rollout.agent_cost - engine.game.kappa if engine.game.payment else 0 * rollout.agent_cost
        costs = [rollout.principal_cost + rollout.top_up(shortfall), rollout.principal_cost, shortfall]
        totals.append(size.replicates(torch.stack([*costs, rollout.martingale()])))
        curves.append(rollout.curves(engine.dt))
        final_states.append(rollout.mean_paths()[1][-1].double().cpu().numpy())
        if (stock := final_stock(rollout.shared)) is not None:
            final_stocks.append(stock)
        imbalances.append(rollout.market_imbalance())
        residuals.append(float(rollout.penalty()))
        cost, before, shortfalls, martingale = torch.cat(totals, 1)
        if strategy.response.learned_features and len(cost) >= _LEAST_REPLICATES_TO_HEDGE:
            # Balanced noise does little for a cost that bends, above all in many dimensions.
            centred = martingale - martingale.mean()
            luck = martingale * (centred @ (cost - cost.mean())) / (centred @ centred).clamp_min(1e-30)
            cost, before = cost - luck, before - luck
        estimate = Estimate.of(cost)
        # A constant in her cost may make it far larger or smaller than anything that is at stake.
        scale = abs(estimate.value) + 1e-30
        if spreads and spreads.principal:
            scale = min(max(scale, spreads.principal / 8), 8 * spreads.principal)
        if any(len(cost) >= n and not estimate.stderr > share * scale for n, share in enough):
            break
    return Score(
        principal_cost=estimate,
        cost_before_top_up=float(before.mean()),
        participation_shortfall=Estimate.of(shortfalls),
        terminal_residual=float(np.mean(residuals)),
        # The second term is for games in which the neutral control is best.
        control_benefit=float(rollout.control_benefit()) + ((spreads and 1e-4 * spreads.agent) or 1e-12),
        curves={name: np.mean([own[name] for own in curves], 0) for name in curves[0]}
        | {"t": curves[0]["t"]},
        final_state=np.mean(final_states, 0),
        payment_sample=rollout.payment_sample(),
        final_stock=np.mean(final_stocks, 0) if final_stocks else None,
        market_imbalance=float(np.max(imbalances)),
    )
