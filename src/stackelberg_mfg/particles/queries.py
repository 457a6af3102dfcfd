"""Queries of a diffusion game's solution. They face one reference population, which gets no common shock."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Noise, Size, seed_of
from stackelberg_mfg.engine.queries import Paths, Queries
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.networks.network import Run
from stackelberg_mfg.particles.accounts import Accounts
from stackelberg_mfg.particles.engine import ParticleEngine
from stackelberg_mfg.particles.paths import Moment, Outsiders, Walk

_VALUE_PATHS = 128


class ParticleQueries(Queries):
    engine: ParticleEngine

    def __init__(self, engine: ParticleEngine, strategy: Strategy, size: Size) -> None:
        super().__init__(engine, strategy)
        self.size = size if size.populations > 1 else Size(size.agents)

    @cached_property
    def _calm_noise(self) -> Noise:
        noise = self.engine.draw(Size(self.size.agents), seed_of(0, "user"))
        return replace(noise, common=None if noise.common is None else 0 * noise.common)

    @cached_property
    def _reference(self) -> Walk:
        return Walk(self.engine, self.strategy, self._calm_noise)

    def policy(self, date: int, x: Any, population: Any) -> Tensor:
        table = self.strategy.policy_table(self.engine.dates, self.engine.policy_bounds)
        if x is None and table is None and self.strategy.policy_reads != "t_mu":
            raise InputError("This policy depends on the state: call policy(t, x).")
        states = self._states(self.engine.origin if x is None else x)
        if table is not None:
            return table[date].expand(len(states), -1)
        everyone, mu = self._among(date, states, population)
        return self._policy(date, everyone, mu).expand(1, everyone.shape[1], -1)[0, -len(states) :]

    def control(self, date: int, x: Any, population: Any) -> Tensor:
        engine, strategy, date = self.engine, self.strategy, min(date, self.engine.dates - 1)
        self._require_markov("control")
        states = self._states(x)
        everyone, mu = self._among(date, states, population)
        inputs = engine.inputs(everyone, mu if strategy.reads_population else None)
        p = Run(strategy.response, 1, torch.clone)(date, inputs)
        lam = self._policy(date, everyone, mu)
        return engine.hamiltonian.control(engine.times[date], everyone, p, mu, lam)[0, -len(states) :]

    def value(self, date: int, x: Any) -> Tensor:
        """The mean cost of outsiders placed at x on that date, with Σ z·ΔW taken out."""
        self._require_markov("value")
        if self.engine.game.payment and self.strategy.explicit:
            raise InputError(
                "Under this payment an agent's value depends on her path: see simulate().values."
            )
        size = self.size
        noise = self.engine.draw(size, seed_of(0, "user"))
        if noise.common is not None:
            noise.common[:date] = 0
        copies = max(min(_VALUE_PATHS // size.populations, size.agents), 2)
        values = []
        for states in self._states(x).split(64):
            targets = states.repeat_interleave(copies, 0).expand(size.populations, -1, -1)
            accounts = self._steer(noise, {date: targets}, torch.arange(copies).repeat(len(states)))
            ahead = (accounts.running * self.engine.dt - accounts.z_dw.sum(-1))[date:].sum(0)
            total = (ahead + accounts.terminal - accounts.utility)[:, size.agents :]
            values.append(total.mean(0).view(-1, copies).mean(1))
        return torch.cat(values)

    def payment(self, paths: Any) -> Tensor:
        engine, strategy = self.engine, self.strategy
        states = torch.as_tensor(np.array(paths, dtype=float)).to(engine.like)
        m, dates = engine.game.state_dim, engine.dates
        if m == 1 and states.ndim == 2 and len(states) == dates + 1 and states.shape[1] > 1:
            states = states[..., None]
        if states.ndim < 3 and not (strategy.explicit or strategy.reads_path):
            states = self._states(paths).expand(dates + 1, -1, -1)
        if states.ndim != 3 or (len(states), states.shape[2]) != (dates + 1, m):
            raise InputError(f"This payment reads whole paths, shaped ({dates + 1}, agents, {m}).")
        twins = torch.zeros(states.shape[1], dtype=torch.long)
        return self._steer(self._calm_noise, dict(enumerate(states[:, None])), twins).payment[
            0, self.size.agents :
        ]

    def simulate(self, agents: int, seed: int) -> Paths:
        noise = self.engine.draw(Size(agents), seed_of(seed, "user", 1), balanced=False)
        accounts = Accounts(walk := Walk(self.engine, self.strategy, noise))
        paths = walk.states, walk.controls, walk.policy, accounts.values()
        states, controls, policy, values = (path[:, 0] for path in paths)
        return self._paths(states, controls, policy, values, accounts.payment[0])

    def _steer(self, noise: Noise, targets: dict[int, Tensor], twins: Tensor) -> Accounts:
        """Put outsiders at the given states on the given dates."""

        def push(walk: Walk, now: Moment) -> tuple[Tensor, None]:
            displacement = torch.zeros_like(now.landing)
            if now.date + 1 in targets:
                displacement[:, walk.members :] = targets[now.date + 1] - now.landing[:, walk.members :]
            return displacement, None

        return Accounts(Walk(self.engine, self.strategy, noise, Outsiders(twins, push, targets.get(0))))

    def _among(self, date: int, states: Tensor, population: Any) -> tuple[Tensor, Population]:
        members = self._reference.states[date, 0] if population is None else self._states(population)
        everyone = torch.cat([members, states])[None]
        if population is not None or date == 0:
            return everyone, Population(everyone, members=len(members))
        centre = self._reference.states[date] - self._reference.own_noise[date - 1]
        return everyone, Population(
            everyone, members=len(members), last_step=lambda: (centre, self.engine.step_volatility)
        )

    def _policy(self, date: int, x: Tensor, mu: Population) -> Tensor:
        table = self.strategy.policy_table(self.engine.dates, self.engine.policy_bounds)
        if table is not None:
            return table[date][None]
        run = Run(self.strategy.policy, 1, torch.clone) if self.strategy.policy else None
        return self.engine.policy(self.strategy, run, date, x, mu)

    def _states(self, x: Any) -> Tensor:
        m = self.engine.game.state_dim
        states = (x if isinstance(x, Tensor) else torch.as_tensor(np.array(x, dtype=float))).to(
            self.engine.like
        )
        if x is None or (m > 1 and states.shape[-1:] != (m,)):
            raise InputError(f"x must hold states of {m} component(s), along its last axis.")
        return states.reshape(-1, m)

    def _require_markov(self, what: str) -> None:
        if self.strategy.reads_path or self.strategy.reads_value:
            raise InputError(
                f"Here an agent's {what} depends on her path, not on x alone: see simulate().{what}s."
            )
