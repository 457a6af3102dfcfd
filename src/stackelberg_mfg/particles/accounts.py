"""Costs, Y, the payment and the residual along given paths, for all dates in one batch."""

from functools import cached_property

import torch
from torch import Tensor

from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.equations.payment import binding_shift, is_invertible, money_and_utility
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.paths import Walk


class Accounts:
    """Per-agent totals are shaped (populations, agents), members first and then outsiders."""

    def __init__(self, walk: Walk) -> None:
        self.walk, self.game, self.dt = walk, walk.engine.game, walk.engine.dt
        self.t, self.x, self.mu, self.lam = (
            walk.engine.times[:-1],
            walk.states[:-1],
            walk.flow(),
            walk.policy[:-1],
        )
        self.running = self._running_cost(walk.controls)
        self.terminal = per_agent(
            self.game.terminal_cost(walk.final_state, walk.final, walk.policy[-1]), walk.final_state
        )
        self.cost = self.running.sum(0) * self.dt + self.terminal

        # An outsider's push looks like noise to anyone who sees only her path.
        observed = walk.own_noise if walk.pushes is None else walk.own_noise + walk.pushes
        self.z_dw = walk.gradients * observed
        if walk.hedges is not None and walk.common_noise is not None:
            self.z_dw = self.z_dw + walk.hedges * walk.common_noise
        # Y_T − g, without Y₀.
        self.accrued = self.z_dw.sum(0).sum(-1) - self.cost

        self.shift = walk.strategy.shift
        self.payment = self.utility = torch.zeros_like(self.cost)
        if self.game.payment:
            output = (
                -(walk.initial_value + self.accrued) if walk.strategy.explicit else self._learned_payment()
            )
            if walk.strategy.binds_participation:
                owed = walk.mean(self.cost).mean() - self.game.kappa
                self.shift = binding_shift(self.game, output, owed, lambda values: walk.mean(values).mean())
            self.payment, self.utility = money_and_utility(self.game, output + self.shift)

    @cached_property
    def initial_value(self) -> Tensor:
        return (
            self.walk.initial_value - self.shift if self.walk.strategy.explicit else self.walk.initial_value
        )

    @cached_property
    def residual(self) -> Tensor:
        """R = Y_T − g + U(ξ)."""
        return self.initial_value + self.accrued + self.utility

    def values(self) -> Tensor:
        """Y on every date."""
        steps = self.z_dw.sum(-1) - self.running * self.dt
        return torch.cat([self.initial_value[None], steps]).cumsum(0)

    def principal_cost(self) -> Tensor:
        """J for each population."""
        walk, game = self.walk, self.game
        running = game.principal_running_cost(self.t, self.x, walk.controls, self.mu, self.lam)
        terminal = game.principal_terminal_cost(walk.final_state, walk.final, walk.policy[-1])
        running = running[..., 0] if running.ndim == self.x.ndim else running
        # Summed before it is broadcast, as it is often the same for every agent.
        total = (
            running.expand(len(self.x), *running.shape[1:])
            if running.ndim == 3
            else per_agent(running, self.x)
        )
        return walk.mean(total.sum(0) * self.dt + per_agent(terminal, walk.final_state) + self.payment)

    def hedged_cost(self) -> Tensor:
        """What each agent really pays, less Σ z·ΔW. That has mean zero for any z, and cancels most noise."""
        walk = self.walk
        cost = (
            self.cost
            if walk.played is None
            else self._running_cost(walk.played).sum(0) * self.dt + self.terminal
        )
        z_dw = self.z_dw if walk.pushes is None else self.z_dw - walk.gradients * walk.pushes
        return cost - self.utility - z_dw.sum(0).sum(-1) - self.curvature_term()

    def curvature_term(self, whole: bool = False) -> Tensor:
        """Σ push·ΓΔW, with Γ the slope of p: what a push adds to an agent's cost that z does not hedge.

        It has mean zero, and without it Euler's floor under R would be most of the twins' noise. `whole`
        adds ½ push·Γ·push, so that a finite push measures the derivative at no push.
        """
        walk = self.walk
        if walk.pushes is None or walk.strategy.explicit:
            return torch.zeros_like(self.cost)
        assert walk.outsiders is not None
        members, centre = walk.members, self.mu.mean
        pushes, p = walk.pushes[:, :, members:], walk.gradients[:, :, :members]
        slope = self._next_slope(self.x[:, :, :members] - centre, p)
        step = walk.own_noise[:, :, members:] + pushes / 2 if whole else walk.own_noise[:, :, members:]
        term = (pushes.mT * (slope @ step.mT)).sum((0, 2))
        if walk.common_noise is not None:
            # The same for a shock to the whole population, on all of the displacement that no z⁰ hedges.
            slope = self._next_slope(
                centre - centre.mean(1, keepdim=True), shards.average(p.mean(2, keepdim=True))
            )
            if walk.hedges is None:
                pushes = walk.states[1:, :, members:] - walk.states[1:, :, walk.outsiders.twins]
            term = term + (pushes.mT * (slope @ walk.common_noise.mT)).sum((0, 2))
        return torch.nn.functional.pad(term, (members, 0))

    def _next_slope(self, deviation: Tensor, p: Tensor) -> Tensor:
        """The regression slope of p on a deviation, one date ahead, which is where a step lands."""
        spread, overlap = (
            shards.average((deviation.mT @ other).mean(1) / p.shape[2]) for other in (deviation, p)
        )
        slope = torch.linalg.solve_ex(spread + torch.diag(1e-4 * self.walk.engine.unit**2), overlap).result.mT
        return torch.cat([slope[1:], slope[-1:]])[:, None]

    def top_up(self, shortfall: Tensor) -> tuple[Tensor, Tensor]:
        """The further lump sum that is worth `shortfall` to the agents on average, and what it costs."""
        output = self.utility if is_invertible(self.game) else self.payment
        shift = binding_shift(self.game, output, self.utility.mean() + shortfall, torch.mean)
        return shift, (money_and_utility(self.game, output + shift)[0] - self.payment).mean()

    def _running_cost(self, controls: Tensor) -> Tensor:
        return per_agent(self.game.running_cost(self.t, self.x, controls, self.mu, self.lam), self.x)

    def _learned_payment(self) -> Tensor:
        """A function of X_T or, for a network that reads the path, a sum over all dates."""
        walk = self.walk
        dates = range(0 if walk.strategy.reads_path else walk.engine.dates, walk.engine.dates + 1)
        parts = []
        for index, date in enumerate(dates):
            x = walk.state_list[date]
            parts.append(walk.runs["payment"](index, walk.inputs(x, walk.population(date, x))))
        return torch.stack(parts).sum(0)[..., 0]
