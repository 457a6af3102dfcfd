"""Queries of a finite game's solution. A state is given by its name or its index; None means every state."""

from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import seed_of
from stackelberg_mfg.engine.queries import Field, Paths, Queries, state_indices
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.tables.chain import Chain
from stackelberg_mfg.tables.flow import cost_to_go
from stackelberg_mfg.tables.rollout import ChainRollout


class ChainQueries(Queries):
    def __init__(self, chain: Chain, strategy: Strategy) -> None:
        super().__init__(chain.game)
        rollout = ChainRollout(chain, strategy)
        self.chain, self.strategy, self.flow = chain, strategy, rollout.flow
        self.costs, self.earned = rollout.costs[:, 0, :, 0], rollout.earned[:, 0, :, 0]
        self.steps = (chain.x + self.flow.generator * chain.dt)[:, 0]
        self.shift, self.u = rollout.shift + rollout.transfers(), strategy.response.table()[..., 0]
        self.initial_values = rollout.initial_values()

    def policy(self, date: int, x: Any, population: Any) -> Tensor:
        self._refuse(population)
        rows = self.flow.policy[date, 0]
        return rows if x is None else rows.expand(self.chain.game.state_dim, -1)[self._indices(x).flatten()]

    def control(self, date: int, x: Any, population: Any) -> Tensor:
        self._refuse(population)
        return self.flow.controls[min(date, self.chain.dates - 1), 0, self._indices(x).flatten()]

    def _evaluate(self, field: Field, date: int, x: Any, population: Any) -> Tensor:
        chain, flow = self.chain, self.flow
        rows = field(chain.times[date], chain.x, chain.population(flow.shares[date]), flow.policy[date])
        return rows[0, self._indices(x).flatten()]

    def value(self, date: int, x: Any) -> Tensor:
        if self.strategy.explicit:
            raise InputError(
                "Under this payment an agent's value depends on her path: see simulate().values."
            )
        values = cost_to_go(self.chain, self.flow, (self.costs - self.earned)[:, None, :, None])
        return (values[date, 0, :, 0] - self.shift)[self._indices(x).flatten()]

    def payment(self, paths: Any) -> Tensor:
        states = self._indices(paths)
        if states.ndim != 2 or len(states) != self.chain.dates + 1:
            raise InputError(f"This payment reads whole paths, shaped ({self.chain.dates + 1}, agents).")
        if self.strategy.explicit:
            utility = self.costs[-1, states[-1]] - self._values(states)[-1]
        else:
            utility = self.earned.gather(1, states).sum(0) + self.shift[states[0]]
        return self.game.inverse_utility(utility) if self.game.payment else utility

    def simulate(self, agents: int, seed: int) -> Paths:
        generator = torch.Generator().manual_seed(seed_of(seed, "user", 1))
        path = [torch.multinomial(self.chain.p0.cpu(), agents, replacement=True, generator=generator)]
        for step in self.steps.cpu().clamp_min(0):
            path.append(torch.multinomial(step[path[-1]], 1, generator=generator)[:, 0])
        states = torch.stack(path).to(self.steps.device)
        dates = torch.arange(len(states), device=states.device)[:, None]
        controls = self.flow.controls[:, 0][dates[:-1], states[:-1]]
        policy = self.flow.policy[:, 0].expand(-1, self.chain.game.state_dim, -1)[dates, states]
        return self._paths(
            states, controls, policy, self._values(states), self.payment(states.cpu()), self.flow.shared
        )

    def _values(self, states: Tensor) -> Tensor:
        """Y along paths: it loses the running cost, and gains Z times the compensated jumps."""
        expected = (self.steps @ self.u[1:, :, None])[..., 0]
        changes = self.u[1:].gather(1, states[1:]) - (expected + self.costs[:-1]).gather(1, states[:-1])
        return torch.cat([self.initial_values[states[:1]], changes]).cumsum(0)

    def _indices(self, x: Any) -> Tensor:
        return state_indices(x, self.chain.game.states).to(self.steps.device)

    def named(self, x: Tensor) -> Any:
        return x.argmax(-1).numpy()

    def _refuse(self, population: Any) -> None:
        if population is not None:
            raise InputError("A finite game has no common noise, so its population is the equilibrium's.")
