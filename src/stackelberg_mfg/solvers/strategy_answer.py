"""A trained `Strategy` as an `Answer`. Everything is measured on noise that training never saw."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.certificate.stationarity import stationarity
from stackelberg_mfg.engine.answer import Answer
from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.noise import Size, seed_of
from stackelberg_mfg.engine.queries import Queries
from stackelberg_mfg.engine.score import Curves, Estimate, Score
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solvers.advice import advice_for


class StrategyAnswer(Answer):
    def __init__(
        self, engine: Engine, strategy: Strategy, size: Size, settings: Settings, cut_short: bool
    ) -> None:
        self.engine, self.strategy, self.size = engine, strategy, size
        self.game, self.settings, self.cut_short = engine.game, settings, cut_short
        self.rule = strategy.rule
        self.score = score(engine, strategy, size, settings.seed)
        self.learned_policy_of_time = strategy.rule is None and (
            strategy.policy is None or settings.policy == "t"
        )
        # The certificate's networks are its own, and richer than the default ones, whatever was trained.
        width = engine.sizing_type(engine.game).default_width(Settings()) * 3 // 2
        network = "lstm" if strategy.reads_path else "feedforward"
        self._architecture = Architecture(network, settings.policy, width, knots=17)

    @cached_property
    def queries(self) -> Queries:
        return self.engine.queries(self.strategy, self.size)

    def exploitability(self) -> Estimate:
        return self.engine.exploitability(
            self.strategy, self._architecture, self.size, self.settings.seed, self.score.control_benefit
        )

    def stationarity(self) -> Estimate | None:
        return stationarity(self.engine, self.strategy, self._architecture, self.size, self.settings.seed)

    def advice(self, check: str) -> str:
        return advice_for(check, self.game, self.settings, self.cut_short)

    def unregulated_curves(self) -> Curves:
        return self.engine.unregulated_curves()


@torch.no_grad()
def score(engine: Engine, strategy: Strategy, size: Size, seed: int) -> Score:
    """Agents interact, so standard errors come from independent replicates of the whole population."""
    totals: list[Tensor] = []
    curves: list[Curves] = []
    residuals, final_states = [], []
    while True:
        rollout = engine.rollout(strategy, engine.draw(size.batch(), seed_of(seed, "score", len(totals))))
        shortfall = rollout.agent_cost - engine.game.kappa if engine.game.payment else 0 * rollout.agent_cost
        costs = [rollout.principal_cost + rollout.top_up(shortfall), rollout.principal_cost, shortfall]
        totals.append(size.replicates(torch.stack(costs)))
        curves.append(rollout.curves(engine.dt))
        final_states.append(rollout.mean_paths()[1][-1].double().cpu().numpy())
        residuals.append(float(rollout.penalty()))
        cost, before, shortfalls = torch.cat(totals, 1)
        estimate = Estimate.of(cost)
        scale = abs(estimate.value) + 1e-30
        if any(
            len(cost) >= n and not estimate.stderr > share * scale for n, share in engine.budget.replicates
        ):
            break
    return Score(
        principal_cost=estimate,
        cost_before_top_up=float(before.mean()),
        participation_shortfall=Estimate.of(shortfalls),
        terminal_residual=float(np.mean(residuals)),
        control_benefit=float(rollout.control_benefit()),
        curves={name: np.mean([own[name] for own in curves], 0) for name in curves[0]}
        | {"t": curves[0]["t"]},
        final_state=np.mean(final_states, 0),
        payment_sample=rollout.payment_sample(),
    )
