"""The engine for finite games. It carries the law forward exactly, as sampled jumps have no gradient.

`Strategy.response` is a table u of values. Z is its jump from the agent's state to each other one, and the
noise is the compensated jumps, so Y moves by −f Δt + u'(X') − E[u'(X') | X] in a step.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.engine.interface import Engine, Multiplier, Rollout
from stackelberg_mfg.engine.noise import Noise, Size
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.equations.population import Population, StateShares
from stackelberg_mfg.errors import InputError, unknown_name
from stackelberg_mfg.tables import rates, steering

if TYPE_CHECKING:
    from stackelberg_mfg.models.finite_game import FiniteGame


class Flow(NamedTuple):
    """The population's path and the agents' problem along it. Shapes start (dates, 1, states)."""

    shares: Tensor
    controls: Tensor
    policy: Tensor
    generator: Tensor
    running_cost: Tensor
    terminal_cost: Tensor

    def costs(self, dt: float) -> Tensor:
        """What each state pays on each date, T included."""
        return torch.cat([self.running_cost * dt, self.terminal_cost[None]])


class ChainEngine(Engine):
    exact = True
    game: "FiniteGame"

    def __init__(self, game: "FiniteGame", like: Tensor) -> None:
        super().__init__(game, like)
        self.x = torch.eye(game.state_dim).to(like)[None]
        self._jumps: dict[tuple[str, str], Tensor] = {}

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """The generator: row i holds the rates out of state i, and minus their sum."""
        generator = torch.zeros_like(x)
        for jump, rate in self.game.rates(t, x, alpha, mu, lam).items():
            if isinstance(rate, Tensor) and rate.ndim == x.ndim - 1:
                rate = rate[..., None]
            generator = generator + rate * self._jump(jump)
        return generator

    def _jump(self, jump: tuple[str, str]) -> Tensor:
        if jump not in self._jumps:
            states = self.game.states
            if not isinstance(jump, tuple) or len(jump) != 2 or jump[0] == jump[1]:
                raise InputError(f"A key of `rates` must be a pair of different states, got {jump!r}.")
            for name in jump:
                if name not in states:
                    raise unknown_name("state in `rates`", name, states)
            origin, destination = (self.x[0, states.index(name)] for name in jump)
            self._jumps[jump] = torch.outer(origin, destination - origin)
        return self._jumps[jump]

    @cached_property
    def _steerable(self) -> Tensor | None:
        return steering.steerable(self)

    def _steered(self, strategy: Strategy) -> Tensor | None:
        return self._steerable if strategy.explicit else None

    def draw(self, size: Size, seed: int, *, balanced: bool = True) -> Noise:
        return Noise(self.game.p0.view(1, -1, 1), self.like.new_zeros(0), None)

    def population(self, shares: Tensor, controls: Tensor | None = None) -> Population:
        return StateShares(self.x.expand(*shares.shape[:-1], -1), controls, shares)

    def flow(self, strategy: Strategy, noise: Noise) -> Flow:
        game, x, shares = self.game, self.x, noise.initial
        table = strategy.policy_table(self.dates, self.policy_bounds)
        policies = [] if table is None else list(table[:, None].unbind())
        law, controls, generators, alpha = [shares], [], [], None
        steered = self._steered(strategy)

        def policy(date: int, mu: Population) -> Tensor:
            if callable(strategy.rule):
                policies.append(strategy.rule(self.times[date], x, mu).expand(1, len(x[0]), game.policy_dim))
            return policies[date]

        for date, z in enumerate(jumps(strategy.response.table()[1:]).unbind()):
            t, mu = self.times[date], self.population(shares)
            lam = policy(date, mu)
            alpha = self.hamiltonian.control(
                t, x, z, mu, lam, alpha, None if steered is None else steered[date]
            )
            generator = self.drift(t, x, alpha, mu._with_controls(alpha), lam)
            shares = torch.baddbmm(shares, generator.mT, shares, alpha=self.dt)
            law.append(shares)
            controls.append(alpha)
            generators.append(generator)

        final = self.population(shares)
        terminal = per_agent(game.terminal_cost(x, final, policy(self.dates, final)), x)
        all_shares, all_controls, lam = torch.stack(law), torch.stack(controls), torch.stack(policies)
        mu = self.population(all_shares[:-1], all_controls)
        running = per_agent(
            game.running_cost(self.times[:-1], mu.states, all_controls, mu, lam[:-1]), mu.states
        )
        flow = Flow(
            all_shares, all_controls, lam, torch.stack(generators), running[..., None], terminal[..., None]
        )
        rates.refuse_impossible_rates(self, flow.generator)
        return flow

    def payments(self, strategy: Strategy) -> Tensor:
        """What each state earns on each date, up to the lump sum: the fall of a table, and its last row."""
        if strategy.payment is None:
            return self.like.new_zeros(self.dates + 1, 1, self.game.state_dim, 1)
        table = strategy.payment.table()[:, None]
        return torch.cat([table[:-1] - table[1:], table[-1:]])

    def rollout(self, strategy: Strategy, noise: Noise, multiplier: Multiplier | None = None) -> Rollout:
        game, dt = self.game, self.dt
        flow = self.flow(strategy, noise)
        shares, mu = flow.shares, self.population(flow.shares[:-1], flow.controls)
        costs, earned = flow.costs(dt), self.payments(strategy)
        cost, paid, shift = (shares * costs).sum(), (shares * earned).sum(), strategy.shift
        if game.payment and (strategy.binds_participation or strategy.explicit):
            shift = cost - paid - game.kappa
        f0 = game.principal_running_cost(self.times[:-1], mu.states, flow.controls, mu, flow.policy[:-1])
        g0 = game.principal_terminal_cost(self.x, self.population(shares[-1]), flow.policy[-1])
        principal = (shares[:-1, ..., 0] * per_agent(f0, mu.states)).sum() * dt
        principal = principal + (shares[-1, ..., 0] * per_agent(g0, self.x)).sum() + paid + shift

        u = strategy.response.table()[:, None]
        # The lump sum changes no choice, so the table leaves it out.
        y0 = (shares[0] * u[0]).sum() - shift
        bound = strategy.binds_initial_value or strategy.explicit
        offset = game.kappa - y0 if bound else torch.zeros_like(y0)
        gap = torch.zeros_like(u) if strategy.explicit else u - self.cost_to_go(flow, costs - earned)

        multiplier_term = cost * 0 if multiplier is None else (multiplier.weight * gap[:, 0]).mean()
        if (steered := self._steered(strategy)) is not None:
            multiplier_term = steering.bound_term(self, flow, jumps(u[1:, 0]), steered)

        def penalty(function: Callable[[Tensor], Tensor] | None) -> Tensor:
            # R sums each date's Bellman error along the path, and `gap` is the expected rest of that sum.
            if strategy.explicit:
                return torch.zeros_like(cost)
            ahead = gap[1:] + flow.generator @ gap[1:] * dt
            rest = (shares * gap**2).sum() - (shares[:-1] * ahead**2).sum()
            return rest + 2 * offset * (shares[0] * gap[0]).sum() + offset**2

        def stakes() -> Tensor:
            arguments = self.times[:-1], mu.states, flow.controls, jumps(u[1:, 0]), mu, flow.policy[:-1]
            return (shares[:-1, ..., 0] * self.hamiltonian.stakes(*arguments)).sum() * dt

        def mean_value() -> Tensor:
            spent = (shares[:-1] * costs[:-1]).sum((1, 2, 3)).cumsum(0)
            return y0 + offset - torch.cat([spent.new_zeros(1), spent])

        return Rollout(
            states=self.x.expand(self.dates + 1, -1, -1, -1),
            controls=flow.controls,
            policy=flow.policy,
            shares=shares,
            principal_cost=principal[None],
            agent_cost=(cost - paid - shift)[None],
            stakes=stakes,
            penalty=penalty,
            mean_value=mean_value,
            gram=lambda name: self._gram(strategy, flow, name),
            multiplier_term=multiplier_term,
            shift=shift,
        )

    def cost_to_go(self, flow: Flow, costs: Tensor) -> Tensor:
        """Each state's expected remaining `costs` under the flow's controls."""
        own = costs.unbind()
        values = [own[-1]]
        steps = (self.x + flow.generator * self.dt).unbind()
        for cost, step in zip(own[-2::-1], steps[::-1], strict=True):
            values.append(torch.baddbmm(cost, step, values[-1]))
        return torch.stack(values[::-1])

    def _gram(self, strategy: Strategy, flow: Flow, name: str) -> Tensor:
        network = getattr(strategy, name)
        dates, rows = len(network.basis), network.weight.shape[1]
        if name == "policy" or (name == "response" and not strategy.explicit):
            moments = torch.eye(rows).to(self.like).expand(dates, -1, -1) / rows
        else:
            moments = self._incentive_moments(strategy, flow, 1e-3 if strategy.explicit else 0.5)
        gram: Tensor = network.gram(moments)
        return gram

    def _incentive_moments(self, strategy: Strategy, flow: Flow, ridge: float) -> Tensor:
        """Measure a change of the values by the change of controls that it causes, however weak that is.

        A learned payment also moves the values of earlier dates, which this misses, so it needs more `ridge`.
        """
        with torch.enable_grad():
            z = jumps(strategy.response.table()[1:]).detach().requires_grad_()
            shares, controls = flow.shares[:-1].detach(), flow.controls.detach()
            mu = self.population(shares, controls)
            alpha = self.hamiltonian.best(
                self.times[:-1],
                mu.states,
                z,
                mu,
                flow.policy[:-1].detach(),
                controls,
                self._steered(strategy),
            )
            moments = torch.zeros_like(z)
            for component in alpha.unbind(-1) if alpha.requires_grad else ():
                (slope,) = torch.autograd.grad(component.sum(), z, retain_graph=True, materialize_grads=True)
                slope = slope - torch.diag_embed(slope.sum(-1))
                moments += slope.mT @ (shares * slope)
        moments = torch.cat([moments[:1], moments])[:, 0]
        return moments + (ridge * moments.diagonal(dim1=1, dim2=2).mean() + 1e-12) * self.x


def jumps(values: Tensor) -> Tensor:
    """From values (dates, states, 1) to Z (dates, 1, from, to)."""
    return (values.mT - values)[:, None]
