"""The tables of an equilibrium as functions that a user can call."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.contract import Contract
from stackelberg_mfg.bellman.discretisation.base import Solved
from stackelberg_mfg.bellman.equilibrium.market import shared_by
from stackelberg_mfg.bellman.nodes.chain import Chain
from stackelberg_mfg.bellman.nodes.grid import Grid
from stackelberg_mfg.engine.noise import seed_of
from stackelberg_mfg.engine.queries import Field, Paths, Queries, state_indices, state_rows
from stackelberg_mfg.equations.global_generator import global_generator_seeded
from stackelberg_mfg.errors import InputError


def queries_of(solved: Solved) -> Queries:
    return (_GridQueries if isinstance(solved.problem.space, Grid) else _ChainQueries)(solved)


class _TableQueries(Queries):
    """In `simulate`, agents are drawn independently, and each faces the equilibrium's population."""

    def __init__(self, solved: Solved) -> None:
        super().__init__(solved.problem.game)
        self.problem, self.flow, self.dates = solved.problem, solved.flow, solved.problem.dates
        self.facing = solved.problem.facing(solved.flow, solved.policy)

    @abstractmethod
    def _at(self, table: Tensor, x: Any) -> Tensor:
        """From a table (nodes, k) to a row for each of the states that a user names."""

    @cached_property
    def _values(self) -> Tensor:
        return self.problem.values(self.flow, self.facing.policy)[:, 0]

    def policy(self, date: int, x: Any, population: Any) -> Tensor:
        _refuse(population)
        rows = self.facing.arguments(slice(date, date + 1))[3][0, 0]
        return rows if x is None else self._at(rows.expand(len(self.problem.space.x), -1), x)

    def control(self, date: int, x: Any, population: Any) -> Tensor:
        """Where agents mix, the mean. In a discrete game that is the probability of each action."""
        _refuse(population)
        return self._at(self.flow.mean_controls[min(date, self.dates - 1), 0], x)

    def value(self, date: int, x: Any) -> Tensor:
        return self._at(self._values[date, :, None], x)[:, 0]

    def _paid(self, x: Tensor) -> Tensor:
        contract = self.facing.policy
        return contract.payment(x) if isinstance(contract, Contract) else torch.zeros_like(x[:, 0])


class _ChainQueries(_TableQueries):
    def _at(self, table: Tensor, x: Any) -> Tensor:
        return table[state_indices(x, self.problem.game.states).flatten()]

    def _evaluate(self, field: Field, date: int, x: Any, population: Any) -> Tensor:
        return self._at(field(*self.facing.arguments(slice(date, date + 1)))[0, 0], x)

    def payment(self, paths: Any) -> Tensor:
        final = paths[-1] if np.ndim(paths) == 2 else paths
        return self._at(self._paid(self.problem.space.x), final)

    def simulate(self, agents: int, seed: int) -> Paths:
        chain, flow, generator = (
            self.problem.space,
            self.flow,
            torch.Generator().manual_seed(seed_of(seed, "user", 1)),
        )
        assert isinstance(chain, Chain)
        motion = self.facing.stage(self.problem.own_controls(flow))[1]
        path, controls = [torch.multinomial(chain.initial, agents, True, generator=generator)], []
        for date, here in zip(range(self.dates), path, strict=False):
            choice = torch.multinomial(flow.probabilities[date].T[here], 1, generator=generator)[:, 0]
            controls.append(flow.controls[date, choice, here])
            path.append(
                chain.jump(
                    motion[date], choice, here, torch.rand(agents, generator=generator, dtype=motion.dtype)
                )
            )
        states, dates = torch.stack(path), torch.arange(self.dates + 1)[:, None]
        policy = torch.stack(
            [self.policy(date, states[date].numpy(), None) for date in range(self.dates + 1)]
        )
        return self._paths(
            states,
            torch.stack(controls),
            policy,
            self._values[dates, states],
            self.payment(states.numpy()),
            shared_by(self.facing),
        )


class _GridQueries(_TableQueries):
    """Between the nodes tables are interpolated, and beyond them they stay as at the edge."""

    def __init__(self, solved: Solved) -> None:
        super().__init__(solved)
        assert isinstance(solved.problem.space, Grid)
        self.grid, self.state_axes = solved.problem.space, int(self.game.state_dim > 1)

    def _at(self, table: Tensor, x: Any) -> Tensor:
        return self.grid.diffusion.read(self.grid.mesh, table, state_rows(x, self.game.state_dim, table))

    def policy(self, date: int, x: Any, population: Any) -> Tensor:
        rows = super().policy(date, None, population)
        if x is None and len(rows) > 1:
            raise InputError("This policy depends on the state: call policy(t, x).")
        if x is None:
            return rows
        states, dates = state_rows(x, self.game.state_dim, rows), slice(date, date + 1)
        t, _, mu, _ = self.facing.arguments(dates)
        return self.facing.policy(dates, t, states[None, None], mu)[0, 0].expand(len(states), -1)

    def control(self, date: int, x: Any, population: Any) -> Tensor:
        return self.problem.controls.clamp(super().control(date, x, population))

    def payment(self, paths: Any) -> Tensor:
        states, m = np.array(paths, dtype=float), self.game.state_dim
        whole = states.ndim == 3 or (m == 1 and states.ndim == 2 and states.shape[1] > 1)
        return self._paid(state_rows(states[-1] if whole else states, m, self.grid.x))

    def _evaluate(self, field: Field, date: int, x: Any, population: Any) -> Tensor:
        t, _, mu, _ = self.facing.arguments(slice(date, date + 1))
        states = self.grid.diffusion.kept_inside(state_rows(x, self.game.state_dim, t))
        return field(t, states[None, None], mu, self.policy(date, x, None)[None, None])[0, 0]

    def simulate(self, agents: int, seed: int) -> Paths:
        game, seed = self.problem.game, seed_of(seed, "user", 1)
        normals = torch.from_numpy(
            np.random.default_rng(seed).standard_normal((self.dates + 1, agents, game.state_dim))
        )
        diffusion, controls = self.grid.diffusion, []
        with global_generator_seeded(seed, normals):
            states = [diffusion.first_states(normals[0])]
        for date, x in zip(range(self.dates), states, strict=False):
            t, _, mu, _ = self.facing.arguments(slice(date, date + 1))
            controls.append(self.control(date, x, None))
            alpha, lam = controls[-1][None, None], self.policy(date, x, None)[None, None]
            states.append(diffusion.step(t, x[None, None], alpha, mu, lam, normals[date + 1])[0, 0])
        policy = torch.stack([self.policy(date, x, None) for date, x in enumerate(states)])
        values = torch.stack([self.value(date, x) for date, x in enumerate(states)])
        return self._paths(
            torch.stack(states),
            torch.stack(controls),
            policy,
            values,
            self._paid(states[-1]),
            shared_by(self.facing),
        )


def _refuse(population: Any) -> None:
    if population is not None:
        raise InputError("This game has no common noise, so its population is the equilibrium's.")
