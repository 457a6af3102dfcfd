"""Queries of a finite game's solution. A state is given by its name or its index; None means every state."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Size, seed_of
from stackelberg_mfg.engine.queries import Paths, Queries
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.errors import InputError, unknown_name
from stackelberg_mfg.tables.engine import ChainEngine


class ChainQueries(Queries):
    engine: ChainEngine

    def __init__(self, engine: ChainEngine, strategy: Strategy) -> None:
        super().__init__(engine, strategy)
        noise = engine.draw(Size(1), 0)
        self.flow, rollout = engine.flow(strategy, noise), engine.rollout(strategy, noise)
        self.costs, self.earned = (
            self.flow.costs(engine.dt)[:, 0, :, 0],
            engine.payments(strategy)[:, 0, :, 0],
        )
        self.steps = (engine.x + self.flow.generator * engine.dt)[:, 0]
        self.shift, self.u = rollout.shift, strategy.response.table()[..., 0]
        self.initial_values = self.u[0] - self.u[0] @ engine.game.p0 + rollout.mean_value()[0]

    def policy(self, date: int, x: Any, population: Any) -> Tensor:
        self._refuse(population)
        rows = self.flow.policy[date, 0]
        return rows if x is None else rows.expand(self.engine.game.state_dim, -1)[self._indices(x).flatten()]

    def control(self, date: int, x: Any, population: Any) -> Tensor:
        self._refuse(population)
        return self.flow.controls[min(date, self.engine.dates - 1), 0, self._indices(x).flatten()]

    def value(self, date: int, x: Any) -> Tensor:
        if self.strategy.explicit:
            raise InputError(
                "Under this payment an agent's value depends on her path: see simulate().values."
            )
        values = self.engine.cost_to_go(self.flow, (self.costs - self.earned)[:, None, :, None])
        return values[date, 0, self._indices(x).flatten(), 0] - self.shift

    def payment(self, paths: Any) -> Tensor:
        states = self._indices(paths)
        if states.ndim != 2 or len(states) != self.engine.dates + 1:
            raise InputError(f"This payment reads whole paths, shaped ({self.engine.dates + 1}, agents).")
        if self.strategy.explicit:
            return self.costs[-1, states[-1]] - self._values(states)[-1]
        return self.earned.gather(1, states).sum(0) + self.shift

    def simulate(self, agents: int, seed: int) -> Paths:
        generator = torch.Generator().manual_seed(seed_of(seed, "user", 1))
        path = [torch.multinomial(self.engine.game.p0.cpu(), agents, replacement=True, generator=generator)]
        for step in self.steps.cpu().clamp_min(0):
            path.append(torch.multinomial(step[path[-1]], 1, generator=generator)[:, 0])
        states = torch.stack(path)
        dates = torch.arange(len(states))[:, None]
        controls = self.flow.controls[:, 0][dates[:-1], states[:-1]]
        policy = self.flow.policy[:, 0].expand(-1, self.engine.game.state_dim, -1)[dates, states]
        return self._paths(states, controls, policy, self._values(states), self.payment(states))

    def _values(self, states: Tensor) -> Tensor:
        """Y along paths: it loses the running cost, and gains Z times the compensated jumps."""
        expected = (self.steps @ self.u[1:, :, None])[..., 0]
        changes = self.u[1:].gather(1, states[1:]) - (expected + self.costs[:-1]).gather(1, states[:-1])
        return torch.cat([self.initial_values[states[:1]], changes]).cumsum(0)

    def _indices(self, x: Any) -> Tensor:
        names = self.engine.game.states
        given = np.arange(len(names)) if x is None else np.asarray(x)
        known = {key: index for index, name in enumerate(names) for key in (name, index)}
        for state in np.unique(given).tolist():
            if state not in known:
                raise unknown_name("state", state, names)
        return torch.tensor([known[state] for state in given.ravel().tolist()]).view(given.shape)

    def _refuse(self, population: Any) -> None:
        if population is not None:
            raise InputError("A finite game has no common noise, so its population is the equilibrium's.")
