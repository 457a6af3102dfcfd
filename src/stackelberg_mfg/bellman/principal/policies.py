"""The policies among which the principal chooses, as weights (times, places, components)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.control_problem import Policy, table_policy
from stackelberg_mfg.bellman.equilibrium.mean_field import Flow
from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.bellman.nodes.splines import Stencil
from stackelberg_mfg.equations.bounds import as_bounds
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.promotion import promoting
from stackelberg_mfg.equations.typed import type_count

_KNOTS = {1: 9, 2: 4}


@dataclass(frozen=True)
class Policies:
    """A policy of the state has a weight for each of a finite game's states, or for each spline on `knots`.

    The splines are positive and sum to one, so bounds on the weights bound the policy.
    """

    # The row of weights that each date reads.
    row_of_date: Tensor
    low: Tensor
    high: Tensor
    knots: Mesh | None = None
    # Each type of agent has its own splines.
    types: int = 1

    @classmethod
    def of(cls, game: Any, constant: bool, own_end: bool) -> "Policies":
        """With `own_end`, a terminal cost reads λ(T), which is then a choice of its own."""
        dates, zero = game.time_steps, torch.zeros(game.policy_dim, dtype=torch.float64)
        rows = torch.arange(dates + 1).clamp_max(0 if constant else dates if own_end else dates - 1)
        bounds = as_bounds("policy_bounds", game.policy_bounds, game.policy_dim, zero)
        return cls(rows, *(bounds or (zero - math.inf, zero + math.inf)), types=type_count(game))

    @property
    def rows(self) -> int:
        return int(self.row_of_date[-1]) + 1

    def flat(self, level: Tensor) -> Tensor:
        return level.clamp(self.low, self.high).expand(self.rows, 1, -1)

    def nearest(self, table: Tensor) -> Tensor:
        """The weights nearest to a table (dates + 1, components)."""
        rows = self.row_of_date[: max(len(table) - 1, self.rows)]
        total = table.new_zeros(self.rows, table.shape[1]).index_add(0, rows, table[: len(rows)])
        return (total / rows.bincount()[:, None]).clamp(self.low, self.high)[:, None]

    def policy(self, weights: Tensor) -> Policy:
        table = weights[self.row_of_date]
        if weights.shape[1] == 1:
            return table_policy(table)

        def policy(dates: slice, t: Tensor, x: Tensor, mu: Population) -> Tensor:
            values = table[dates] if self.knots is None else self.splines(x.flatten(0, -2)) @ table[dates]
            return values.unflatten(0, (len(t),) + (1,) * (x.ndim - 3))

        return policy

    def splines(self, x: Tensor) -> Tensor:
        """Each spline at states (points, m). Beyond the knots the policy stays as it is."""
        assert self.knots is not None
        m, count = len(self.knots.shape), math.prod(nodes + 2 for nodes in self.knots.shape)
        stencil = Stencil(self.knots.shape, self.knots.position(x[:, :m].clamp(*self.knots.box)))
        index = stencil.index + count * x[:, m:].sum(1).round().long()
        return x.new_zeros(self.types * count, len(x)).scatter_add(0, index, stencil.weights()).T

    def with_states(self, weights: Tensor, flow: Flow, mesh: Mesh | None) -> tuple["Policies", Tensor]:
        """The policies that also read the state, and these weights among them."""
        if mesh is None:
            return self, weights.expand(-1, flow.mass.shape[-1], -1)
        low, high = mesh.chart.state(
            mesh.extent(flow.mass.unflatten(-1, (self.types, -1)), 2e-3 / self.types)
            + torch.tensor([[-0.5], [0.5]]) * mesh.cell_size
        )
        shape = (_KNOTS[len(low)],) * len(low)
        knots = Mesh(tuple(low.tolist()), tuple(((high - low) / (shape[0] - 1)).tolist()), shape)
        return replace(self, knots=knots), weights.expand(-1, self.types * (shape[0] + 2) ** len(low), -1)

    def shares(self, weights: Tensor, flow: Flow, x: Tensor) -> Tensor:
        """How much of the population and of the horizon each weight governs, shaped like the weights."""
        mass = torch.ones_like(weights[..., 0])
        if weights.shape[1] > 1:
            mass = flow.mass[:, 0].abs() if self.knots is None else flow.mass[:, 0].abs() @ self.splines(x)
            mass = mass.new_zeros(weights.shape[:2]).index_add(0, self.row_of_date, mass)
            mass = mass + 0.03 * mass.mean()
        return (mass / mass.sum())[..., None].expand_as(weights)


def rule_policy(rule: Tensor | Callable[[Tensor, Tensor, Population], Tensor]) -> Policy:
    if isinstance(rule, Tensor):
        return table_policy(rule.double().cpu()[:, None])
    return lambda dates, t, x, mu: promoting(rule)(t, x.expand(*mu.weights.shape[:-2], -1, -1), mu)
