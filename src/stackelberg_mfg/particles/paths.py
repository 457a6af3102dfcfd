"""Run the Euler scheme with the extensions that a strategy needs, and keep the paths."""

import math
from functools import partial

import torch
from torch import Tensor

from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.shared import Shared, initial_stock
from stackelberg_mfg.networks.encoders import FixedEncoder
from stackelberg_mfg.particles.absorption import ALL_DATES
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.euler import Extension, euler_scheme
from stackelberg_mfg.particles.extensions import (
    with_curvature,
    with_hedge,
    with_next_value,
    with_premium,
    with_second_order,
)
from stackelberg_mfg.particles.feedback import Feedback


class Trajectories:
    """Paths from 0 to T, shaped (dates, populations, agents, components). `perturb` displaces the copies.

    Nothing held here may refer back to it, or its memory would outlive the training step.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        strategy: Strategy,
        perturb: Extension | None = None,
        keep_features: tuple[str, ...] = (),
    ) -> None:
        self.ensemble, self.strategy, self.diffusion = ensemble, strategy, ensemble.diffusion
        self.feedback = feedback = Feedback(self.diffusion, strategy, ensemble.forward_pass)
        self.passes = feedback.passes
        for name, forward in self.passes.items():
            forward.keep = name in keep_features
        self.initial_value = self._initial_value()

        extensions, y = [perturb] if perturb else [], None
        if "hedge" in self.passes:
            extensions.append(partial(with_hedge, self.passes["hedge"]))
        if strategy.curvature is not None:
            layers = strategy.curvature.layers(strategy.curvature.weight, ensemble.populations)
            extensions.append(partial(with_curvature, layers))
        if self.diffusion.hessian:
            extensions.append(partial(with_second_order, self.diffusion))
        if self.diffusion.aversion:
            extensions.append(partial(with_premium, self.diffusion))
        if strategy.reads_value:
            extensions.append(partial(with_next_value, ensemble))
            y = self.initial_value[..., None]
        rows = [
            (
                step.next_x,
                step.policy,
                step.alpha,
                step.costate,
                step.mu._price,
                step.next_stock,
                step.hedge,
                step.curvature,
                step.displacement,
                step.played,
                step.second_order,
                step.foreseen,
                step.premium,
            )
            for step in euler_scheme(ensemble, feedback, y, extensions)
        ]
        states, policies, controls, costates, prices, stocks, *optional = zip(*rows, strict=True)

        self.state_on_date, self.final_state = (ensemble.initial, *states), states[-1]
        self.shared = Shared.stacked(prices, (initial_stock(self.diffusion.game, ensemble.initial), *stocks))
        self.final = self.population(len(rows), self.final_state)
        self.states, self.controls = _stack(self.state_on_date), _stack(controls)
        # The whole costates have Γ after p, if the Hamiltonian reads it.
        self.whole_costates = _stack(costates)
        self.costates = self.whole_costates[..., : self.states.shape[-1]]
        stacked = [None if s[0] is None else _stack(s) for s in optional]
        self.hedges, self.curvatures, self.displacements, self.played = stacked[:4]
        self.second_order, self.foreseen, self.premiums = stacked[4:]
        if feedback.policy_table is None:
            last = feedback.policy(len(rows), self.final._all_states, self.final)
            self.policy_with_twins = _stack((*policies, last))
        else:
            self.policy_with_twins = feedback.policy_table
        self.policy = ensemble.without_twins(self.policy_with_twins)

    def observed(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each agent's states, controls and policy, with her absorbed shares taken into account."""
        ensemble = self.ensemble
        states = ensemble.merged(ensemble.with_twins(self.states, ALL_DATES), ALL_DATES)
        return states, ensemble.while_alive(self.controls), ensemble.merged(self.policy_with_twins, ALL_DATES)

    def population(self, date: int, x: Tensor) -> Population:
        """Before agents choose."""
        return self.shared.before_trade(self.ensemble.population(date, x), date)

    def standardise(self, *, beyond: float = math.inf, pin: bool = False) -> bool:
        """As `Rollout.standardise`."""
        changed = False
        for forward in self.passes.values():
            if isinstance(encoder := forward.network.encoder, FixedEncoder):
                centre, variance = forward.input_statistics()
                off = math.inf > encoder.misfit(variance) > beyond
                encoder.standardise(variance if off else None, centre if pin else None)
                changed |= off
        return changed

    def _initial_value(self) -> Tensor:
        x = self.ensemble.initial
        if "initial_value" not in self.passes:
            return x.new_zeros(x.shape[:-1])
        y0 = self.passes["initial_value"](0, x.mT)[..., 0]
        if self.strategy.binds_initial_value:
            return y0 - self.ensemble.mean(y0).mean() + self.diffusion.game.kappa
        return y0


def _stack(dates: tuple[Tensor, ...]) -> Tensor:
    """Stack along a new first axis, with agents still next to each other in memory."""
    return torch.stack(dates) if dates[0].shape[-1] == 1 else torch.stack([date.mT for date in dates]).mT
