"""One agent's problem against a frozen population and policy: the game's equations as tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.contract import Contract
from stackelberg_mfg.bellman.agent.footprint import Footprint
from stackelberg_mfg.bellman.nodes.indicators import Indicators
from stackelberg_mfg.bellman.nodes.space import Space, apart
from stackelberg_mfg.equations.bounds import as_bounds, inside
from stackelberg_mfg.equations.hamiltonian import Equation
from stackelberg_mfg.equations.population import Population

# λ on some dates, from those dates, their times, the states and the population.
Policy = Callable[[slice, Tensor, Tensor, Population], Tensor]
# The population on some dates, with or without its controls.
Crowd = Callable[[slice, bool], Population]
Arguments = tuple[Tensor, Tensor, Population, Tensor]


def neutral_control(game: Any) -> Tensor:
    zero = torch.zeros(game.control_dim, dtype=torch.float64)
    return inside(as_bounds("control_bounds", game.control_bounds, game.control_dim, zero), zero)


def table_policy(table: Tensor) -> Policy:
    """For a table (dates + 1, 1 or nodes, components)."""
    return lambda dates, t, x, mu: table[dates].unflatten(0, (len(t),) + (1,) * (x.ndim - 3))


@dataclass(frozen=True)
class ControlProblem:
    """`broadcasts` says that the equations accept arguments whose leading axes only broadcast together.

    That saves most of the work where many controls are tried, since what does not read them is done once.
    On a grid, the components of such arguments also lie `apart` in memory.
    """

    game: Any
    space: Space
    crowd: Crowd
    policy: Policy
    broadcasts: bool = False
    # Whether they accept a finite game's x as `Indicators`.
    picks: bool = False
    # Of the agents' cost, their motion and the principal's cost.
    footprints: tuple[Footprint, ...] = (Footprint(),) * 3

    @property
    def dates(self) -> int:
        return int(self.game.time_steps)

    @torch.no_grad()
    def tried_out(self) -> Self:
        """With the quickest form of arguments that gives the same values, and the footprints under it."""
        dates, actions = slice(0, min(2, self.dates)), self.space.actions
        alpha = (neutral_control(self.game) * torch.tensor([[1.0], [0.99]]).double())[None, :, None]
        alpha = alpha if actions is None else actions[None, :2]
        equations = self._cost, self.space.motion, self._principal_cost
        expected = [self._call(equation, alpha, dates, 1) for equation in equations]

        def agrees(lean: "ControlProblem") -> bool:
            try:
                found = [lean._call(equation, alpha, dates, 1) for equation in equations]
                return all(torch.allclose(a, b, 1e-9, 0, True) for a, b in zip(found, expected, strict=True))
            except Exception:
                return False

        many_states = not self.space.smooth_law and len(self.space.x) > 16
        forms = (replace(self, broadcasts=True, picks=picks) for picks in (True, False)[not many_states :])
        tried = next(filter(agrees, forms), self)

        def footprint(equation: Equation) -> Footprint:
            # A copy has kept no arguments, so μ's statistics count in every call.
            return Footprint.measure(
                lambda choices: replace(tried)._call(equation, alpha[:, :choices], slice(0, 1), 1)
            )

        return replace(tried, footprints=tuple(map(footprint, equations)))

    def stage(self, alpha: Tensor, dates: slice | None = None, copies: int = 1) -> tuple[Tensor, Tensor]:
        """The cost and the motion of one step, for controls (dates or 1, ..., choices, nodes or 1, d)."""
        cost = self._table(self._cost, self.footprints[0], alpha, dates, copies)
        return cost, self._table(self.space.motion, self.footprints[1], alpha, dates, copies)

    def terminal(self, axes: int = 4) -> Tensor:
        cost = self._final(self.game.terminal_cost, axes)
        return cost - self.game.utility(self._paid()) if isinstance(self.policy, Contract) else cost

    def principal(self, alpha: Tensor) -> tuple[Tensor, Tensor]:
        """What the principal pays for an agent at each node: in each step, and at T."""
        return self.principal_stage(alpha), self.principal_terminal(alpha.ndim)

    def principal_stage(self, alpha: Tensor, dates: slice | None = None, copies: int = 1) -> Tensor:
        return self._table(self._principal_cost, self.footprints[2], alpha, dates, copies)

    def principal_terminal(self, axes: int = 4) -> Tensor:
        return self._final(self.game.principal_terminal_cost, axes) + self._paid()

    def _paid(self) -> Tensor | float:
        return self.policy.payment(self.space.x) if isinstance(self.policy, Contract) else 0.0

    def arguments(self, dates: slice, axes: int = 4) -> Arguments:
        """t, x, μ and λ. The last are kept, so that the next equation finds μ's statistics computed."""
        if (key := (dates.start, dates.stop, axes, torch.is_grad_enabled())) not in self._last_arguments:
            self._last_arguments.clear()
            self._last_arguments[key] = self._arguments(dates, axes)
        return self._last_arguments[key]

    @cached_property
    def _last_arguments(self) -> dict[tuple[int, ...], Arguments]:
        return {}

    def _arguments(self, dates: slice, axes: int) -> Arguments:
        t = torch.arange(dates.start, dates.stop, dtype=torch.float64) * self.game.dt
        t, x = t.view(-1, *(1,) * (axes - 1)), self.space.x.view(*(1,) * (axes - 2), *self.space.x.shape)
        mu = self.crowd(dates, dates.start < self.dates)
        return t, x, mu, self.policy(dates, t, x, mu)

    def _cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return _per_node(self.game.running_cost(t, x, alpha, mu, lam), x) * self.game.dt

    def _principal_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return _per_node(self.game.principal_running_cost(t, x, alpha, mu, lam), x) * self.game.dt

    def _table(
        self, equation: Equation, footprint: Footprint, alpha: Tensor, dates: slice | None, copies: int
    ) -> Tensor:
        """The equation on these dates, called on as many dates and choices at once as fit."""
        choices = alpha.shape[-3]
        if choices > footprint.choices_a_call:
            parts = alpha.split(footprint.choices_a_call, -3)
            return torch.cat(
                [self._table(equation, footprint, part, dates, copies) for part in parts], alpha.ndim - 3
            )
        length = footprint.dates_a_call(choices, copies)
        batches = batches_of(dates or slice(0, self.dates), length)
        if len(batches) == 1:
            return self._call(equation, alpha, batches[0], copies)
        parts = alpha.split(length) if len(alpha) > 1 else (alpha,) * len(batches)
        return torch.cat(
            [self._call(equation, own, batch, copies) for batch, own in zip(batches, parts, strict=True)]
        )

    def _call(self, equation: Equation, alpha: Tensor, dates: slice, copies: int) -> Tensor:
        t, x, mu, lam = self.arguments(dates, alpha.ndim)
        leading = (len(t), *((copies,) if alpha.ndim == 5 else ()), alpha.shape[-3])
        alpha = alpha.expand(*alpha.shape[:-2], x.shape[-2], -1)
        if self.space.smooth_law and x.shape[-1] * alpha.shape[-1] > 1:
            x, alpha = (apart(one) if self.broadcasts else one.contiguous() for one in (x, alpha))
        if not self.broadcasts:
            x, alpha, mu = x.expand(*leading, -1, -1), alpha.expand(*leading, -1, -1), mu._expanded(leading)
        result = equation(t, x.as_subclass(Indicators) if self.picks else x, alpha, mu, lam)
        return result.expand(*leading, *result.shape[len(leading) :])

    def _final(self, cost: Callable[[Tensor, Population, Tensor], Tensor], axes: int) -> Tensor:
        _, x, mu, lam = self.arguments(slice(self.dates, self.dates + 1), axes)
        x = x.expand(*mu.weights.shape[:-2], -1, -1)
        return _per_node(cost(x, mu, lam), x).expand(x.shape[:-1])


def _per_node(cost: Tensor, x: Tensor) -> Tensor:
    cost = cost[..., 0] if cost.ndim == x.ndim else cost
    return cost.expand(*cost.shape[:-1], x.shape[-2])


def batches_of(dates: slice, length: int) -> list[slice]:
    return [slice(first, min(first + length, dates.stop)) for first in range(dates.start, dates.stop, length)]
