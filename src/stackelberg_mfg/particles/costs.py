"""Costs, Y, the payment and the residual along given paths, for all dates in one batch."""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.risk import certainty_equivalent
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.absorption import BEFORE_T
from stackelberg_mfg.particles.paths import Trajectories


class PathCosts:
    """Per-agent totals are shaped (populations, agents), members first and then copies.

    `witnesses` are the copies on whom a risk-sensitive agent's cost is measured. See `tilted.py`.
    """

    def __init__(self, paths: Trajectories, witnesses: Tensor | slice | None = None) -> None:
        diffusion, ensemble, strategy = paths.diffusion, paths.ensemble, paths.strategy
        self.paths, self.ensemble, self.game, self.dt = paths, ensemble, diffusion.game, diffusion.dt
        self.t, self.x, self.lam = diffusion.times[:-1], paths.states[:-1], paths.policy[:-1]
        self.mu = paths.shared.running(ensemble.flow(paths.states[:-1], paths.controls))
        self.running = self._running_cost(paths.controls)
        self.terminal = self._at_the_end(self.game.terminal_cost)
        self.cost = self.running.sum(0) * self.dt + self.terminal

        # A copy's displacement looks like noise to anyone who sees only her path.
        shocks, delta = ensemble.own_shocks, paths.displacements
        self.z_dw = paths.costates * (shocks if delta is None else shocks + delta)
        if paths.hedges is not None and ensemble.common_shocks is not None:
            self.z_dw = self.z_dw + paths.hedges * ensemble.common_shocks
        if paths.curvatures is not None:
            # Γ·(ΔW² − Δt) has mean zero, and counts with the first component of z·ΔW.
            second_order = (paths.curvatures * ensemble.shock_products).sum(-1, keepdim=True)
            self.z_dw = self.z_dw + torch.nn.functional.pad(second_order, (0, shocks.shape[-1] - 1))
        if paths.second_order is not None:
            self.z_dw = self.z_dw + torch.nn.functional.pad(paths.second_order, (0, shocks.shape[-1] - 1))
        self.z_dw = ensemble.while_alive(self.z_dw)
        # Which agents' paths test the control on each date, if not those of all copies.
        self.tested: Tensor | None = None
        self.aversion, self.witnesses, self._martingale_steps = diffusion.aversion, witnesses, self.z_dw
        if paths.premiums is not None:
            self.z_dw = self.z_dw - paths.premiums
        # Y_T − g, without Y₀.
        self.accrued = self.z_dw.sum(0).sum(-1) - self.cost

        self.shift = strategy.shift
        self.payment = self.utility = torch.zeros_like(self.cost)
        if self.game.payment:
            output = -(paths.initial_value + self.accrued) if strategy.explicit else self._learned_payment()
            if strategy.binds_participation:
                lacking = (partial(self._lacking, label) for label in range(len(ensemble.types.shares)))
                shifts = [diffusion.payment.shift(output, own) for own in lacking]
                self.shift = torch.stack(shifts).view_as(self.shift)
            shift = ensemble.types.own(self.shift)
            output = output + (shift.repeat(output.shape[-1] // len(shift)) if shift.ndim else shift)
            paid = output, *diffusion.payment.money_and_utility(output)
            self._output, self.payment, self.utility = map(self._merged, paid)

    @property
    def martingale(self) -> Tensor:
        """As in `Rollout`."""
        return self.ensemble.mean(self._martingale_steps.sum(0).sum(-1))

    def agent_cost(self, utility: Tensor) -> Tensor:
        """Each population's mean or certainty equivalent, with the luck that its mean payment has too."""
        if not self.aversion:
            return self.ensemble.mean(self.cost - utility)
        return self.certain(-self.accrued - utility) + self.martingale

    def certain(self, hedged: Tensor) -> Tensor:
        """Each population's certainty equivalent of a cost, given what is left of it beside Y's moves."""
        return self.ensemble.types.mixed(self.certain_by_type(hedged))

    def certain_by_type(self, hedged: Tensor) -> list[Tensor]:
        return [
            certainty_equivalent(own, self.aversion)
            for own in self.ensemble.types.split(hedged, self.witnesses)
        ]

    def _lacking(self, label: int, utility: Tensor) -> Tensor:
        """Each type must accept by itself."""
        types, utility = self.ensemble.types, self._merged(utility)

        def mean(values: Tensor) -> Tensor:
            return shards.average(types.split(values)[label].mean(-1)).mean()

        paid, cost = mean(utility), mean(self.cost)
        if self.aversion:
            certain = self.certain_by_type(-self.accrued - utility)[label].mean()
            cost = certain + mean(self._martingale_steps.sum(0).sum(-1)) + paid
        kappa = self.game.kappa + types.kappa_excess[label]
        return self.paths.diffusion.payment.due(cost - kappa, self._rent(label)) - paid

    def _rent(self, label: int) -> Tensor | float:
        return 0.0 if self.paths.strategy.rent is None else self.paths.strategy.rent.table()[0, 0, label]

    @cached_property
    def initial_value(self) -> Tensor:
        y0 = self.paths.initial_value
        return y0 - self.ensemble.types.own(self.shift) if self.paths.strategy.explicit else y0

    @cached_property
    def residual(self) -> Tensor:
        """R = Y_T − g + U(ξ)."""
        return self.initial_value + self.accrued + self.utility

    def values(self) -> Tensor:
        """Y on every date."""
        steps = self.z_dw.sum(-1) - self.running * self.dt
        return torch.cat([self.initial_value[None], steps]).cumsum(0)

    def with_twins(self) -> tuple[Tensor, Tensor, Tensor, Population, Tensor]:
        """The arguments of a running cost, for all rows of the population."""
        assert self.mu._all_controls is not None
        return self.t, self.mu._all_states, self.mu._all_controls, self.mu, self.paths.policy_with_twins[:-1]

    def principal_cost(self) -> Tensor:
        """J for each population."""
        x, running = self.mu._all_states, self.game.principal_running_cost(*self.with_twins())
        running = running[..., 0] if running.ndim == x.ndim else running
        # Summed before it is broadcast, as it is often the same for every agent.
        total = running.expand(len(x), *running.shape[1:]) if running.ndim == 3 else per_agent(running, x)
        total = self.ensemble.merged(total[..., None], BEFORE_T)[..., 0].sum(0) * self.dt
        return self.ensemble.mean(total + self._at_the_end(self.game.principal_terminal_cost) + self.payment)

    def played_cost(self) -> Tensor:
        played = self.paths.played
        return self.cost if played is None else self._running_cost(played).sum(0) * self.dt + self.terminal

    def hedged_cost(self) -> Tensor:
        """What each agent really pays, less Σ z·ΔW. That has mean zero for any z, and cancels most noise."""
        paths, z_dw, alive = self.paths, self.z_dw, self.ensemble.while_alive
        z_dw = z_dw if paths.displacements is None else z_dw - alive(paths.costates * paths.displacements)
        z_dw = z_dw if paths.foreseen is None else torch.cat([z_dw, -alive(paths.foreseen)], -1)
        return self.played_cost() - self.utility - z_dw.sum(0).sum(-1) - self.curvature_term()

    def curvature_term(self, whole: bool = False) -> Tensor:
        """Σ δ·ΓΔW, with Γ the slope of p: what displacements δ add to a copy's cost that z does not hedge.

        It has mean zero, and without it Euler's floor under R would be most of the copies' noise. `whole`
        adds ½ δ·Γ·δ, so that a finite displacement measures the derivative at none.
        """
        paths = self.paths
        if paths.displacements is None or paths.strategy.explicit:
            return torch.zeros_like(self.cost)
        members = self.ensemble.members
        delta, shocks = paths.displacements[:, :, members:], self.ensemble.own_shocks[:, :, members:]
        swings = self.linear_swings(shocks + delta / 2 if whole else shocks)
        term = self.ensemble.while_alive(delta * swings, slice(members, None)).mT.sum((0, 2))
        return torch.nn.functional.pad(term + self.common_curvature_term(), (members, 0))

    def linear_swings(self, shocks: Tensor) -> Tensor:
        """Γ·shocks: how they would move the next date's p, if it were linear in the state.

        The shocks are those of the last agents. Entries of Γ that the costate holds are left to z·ΔW.
        """
        members, swings = self.ensemble.members, []
        x, p = self.x[:, :, :members], self.paths.costates[:, :, :members]
        for mask in self.ensemble.types.masks(x):
            if mask is None:
                return (self._next_slope(x - self.mu.mean, p) @ shocks.mT).mT
            own = mask[:members]
            mean = shards.average((x * own).sum(2, keepdim=True)) / shards.average(own.sum()).clamp_min(1e-9)
            swings.append((self._next_slope((x - mean) * own, p) @ shocks.mT).mT * mask[-shocks.shape[2] :])
        return torch.stack(swings).sum(0)

    def common_curvature_term(self) -> Tensor | float:
        """For the copies, the same for a shock to the whole population, on all that no z⁰ hedges."""
        paths, members, common = self.paths, self.ensemble.members, self.ensemble.common_shocks
        if common is None or paths.displacements is None:
            return 0.0
        centre, p = self.mu.mean, shards.average(paths.costates[:, :, :members].mean(2, keepdim=True))
        slope = self._next_slope(centre - centre.mean(1, keepdim=True), p)
        delta = paths.displacements[:, :, members:]
        if paths.hedges is None:
            delta = paths.states[1:, :, members:] - paths.states[1:, :, self.ensemble.originals]
        return (delta.mT * (slope @ common.mT)).sum((0, 2))

    def _next_slope(self, deviation: Tensor, p: Tensor) -> Tensor:
        """The regression slope of p on a deviation, one date ahead, which is where a step lands."""
        spread, overlap = (
            shards.average((deviation.mT @ other).mean(1) / p.shape[2]) for other in (deviation, p)
        )
        ridge = torch.diag(1e-4 * self.paths.diffusion.unit**2)
        slope = torch.linalg.solve_ex(spread + ridge, overlap).result.mT
        if hessian := self.paths.diffusion.hessian:
            slope = slope * hessian.others
        return torch.cat([slope[1:], slope[-1:]])[:, None]

    def top_up(self, shortfall: Tensor) -> tuple[Tensor, Tensor]:
        """The further lump sums that make up for a `shortfall`, or for one a type, and what they cost."""
        terms, types = self.paths.diffusion.payment, self.ensemble.types
        tables = (types.split(values) for values in (self._output, self.payment, self.utility))
        shifts, costs = [], []
        for label, (output, paid, utility) in enumerate(zip(*tables, strict=True)):
            due = terms.due(utility.mean() + shortfall.expand(len(types.shares))[label], self._rent(label))
            shifts.append(terms.shift(output, lambda utility, due=due: due - utility.mean()))  # type: ignore[misc]
            costs.append((terms.money_and_utility(output + shifts[-1])[0] - paid).mean())
        return torch.stack(shifts).view_as(self.shift), types.mixed(costs)

    def _running_cost(self, controls: Tensor) -> Tensor:
        cost = per_agent(self.game.running_cost(self.t, self.x, controls, self.mu, self.lam), self.x)
        return self.ensemble.while_alive(cost[..., None])[..., 0] if self.ensemble.absorption else cost

    def _at_the_end(self, cost: Callable[[Tensor, Population, Tensor], Tensor]) -> Tensor:
        x = self.paths.final._all_states
        return self._merged(per_agent(cost(x, self.paths.final, self.paths.policy_with_twins[-1]), x))

    def _merged(self, at_the_end: Tensor) -> Tensor:
        return (
            self.ensemble.merged(at_the_end[..., None], -1)[..., 0]
            if self.ensemble.absorption
            else at_the_end
        )

    def _learned_payment(self) -> Tensor:
        """A function of X_T or, for a network that reads the path, a sum over all dates."""
        paths, last = self.paths, self.paths.diffusion.dates
        parts = []
        for index, date in enumerate(range(0 if paths.strategy.reads_path else last, last + 1)):
            mu = paths.population(date, paths.state_on_date[date])
            inputs = paths.feedback.inputs(mu._all_states, mu)
            if date == last and paths.diffusion.payment.bounded:
                paths.passes["payment"].forget()
            parts.append(paths.passes["payment"](index, inputs))
        self._last_term = parts[-1][..., 0]
        return torch.stack(parts).sum(0)[..., 0]

    def utility_at(self, landings: Tensor) -> Tensor:
        """Had the copies' last steps landed elsewhere: (populations, landings or 1, copies).

        That takes a payment whose last term has no memory. One that has bounds, and so kinks, is made so.
        """
        paths, members, network = self.paths, self.ensemble.members, self.paths.strategy.payment
        if network is None or (paths.strategy.reads_path and not paths.diffusion.payment.bounded):
            return self.utility[:, None, members:]
        everyone = torch.cat([paths.final_state[:, :members], landings.flatten(1, 2)], 1)
        inputs = paths.feedback.inputs(everyone, paths.final)
        last = self.ensemble.forward_pass(network)(len(network.basis) - 1, inputs)[:, members:, 0]
        output = (self._output - self._last_term)[:, None, members:] + last.reshape(landings.shape[:-1])
        return paths.diffusion.payment.money_and_utility(output)[1]
