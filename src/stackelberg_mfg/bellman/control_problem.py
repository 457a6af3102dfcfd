"""One agent's problem against a frozen population and policy: the game's equations as tables."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from stackelberg_mfg.bellman.space import Space
from stackelberg_mfg.equations.bounds import as_bounds, inside
from stackelberg_mfg.equations.population import Population

# λ on some dates, from those dates, their times, the states and the population.
Policy = Callable[[slice, Tensor, Tensor, Population], Tensor]
# The population on some dates, with or without its controls.
Crowd = Callable[[slice, bool], Population]

# The equations are called on as many dates at once as keep their tensors about this large.
_NUMBERS_A_CALL = 4_000_000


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
    """

    game: Any
    space: Space
    crowd: Crowd
    policy: Policy
    broadcasts: bool = False
    # How many others the equations compare each node with, or how many tensors of rates they make.
    breadth: int = 1

    @property
    def dates(self) -> int:
        return int(self.game.time_steps)

    @property
    def _numbers_per_choice(self) -> int:
        return len(self.space.x) * max(self.space.x.shape[1], self.breadth)

    @property
    def choices_a_call(self) -> int:
        return max(1, 8 * _NUMBERS_A_CALL // self._numbers_per_choice) * (
            8 if self.broadcasts and self.space.smooth_law else 1
        )

    @torch.no_grad()
    def tried_out(self) -> Self:
        """With `broadcasts` and `breadth` as measured."""
        dates, space = slice(0, min(2, self.dates)), self.space
        alpha = (neutral_control(self.game) * torch.tensor([[1.0], [0.99], [0.98]]).double())[None, :, None]
        alpha = alpha if space.actions is None else space.actions[None]
        ((t, x, own, mu, lam), _), *_ = self._calls(alpha, slice(0, 1), 1)
        self.game.running_cost(t, x, own, mu, lam), self.game.principal_running_cost(t, x, own, mu, lam)
        space.motion(t, x, own, mu, lam)
        pairwise = space.smooth_law and "states" in vars(mu)
        lean = replace(
            self, broadcasts=True, breadth=mu.states.shape[-2] if pairwise else space.tensors_of_rates
        )
        expected = replace(lean, broadcasts=False).stage(alpha, dates)
        try:
            self.game.principal_running_cost(*next(lean._calls(alpha, dates, 1))[0])
            agree = all(
                torch.allclose(a, b, 1e-9, 0, True)
                for a, b in zip(lean.stage(alpha, dates), expected, strict=True)
            )
        except (RuntimeError, IndexError, ValueError):
            agree = False
        return replace(lean, broadcasts=agree)

    def batches(self, copies: float, dates: slice | None = None) -> Iterator[slice]:
        start, stop = (0, self.dates) if dates is None else (dates.start, dates.stop)
        length = max(1, int(_NUMBERS_A_CALL / (copies * self._numbers_per_choice)))
        return (slice(first, min(first + length, stop)) for first in range(start, stop, length))

    def stage(self, alpha: Tensor, dates: slice | None = None, copies: int = 1) -> tuple[Tensor, Tensor]:
        """The cost and the motion of one step, for controls (dates or 1, ..., choices, nodes or 1, d)."""
        costs, motions = [], []
        for arguments, leading in self._calls(alpha, dates, copies):
            cost = _per_node(self.game.running_cost(*arguments), arguments[1]) * self.game.dt
            costs.append(cost.expand(*leading, -1))
        # Rates are seldom as large as x, and a dictionary of them is slow to build, so they take more dates.
        slack = 8 if self.broadcasts and not self.space.smooth_law else 1
        calls = [(arguments, leading)] if len(costs) == 1 else self._calls(alpha, dates, copies, slack)
        for arguments, leading in calls:
            motion = self.space.motion(*arguments)
            motions.append(motion.expand(*leading, *motion.shape[len(leading) :]))
        return _joined(costs), _joined(motions)

    def terminal(self, axes: int = 4) -> Tensor:
        return self._final(self.game.terminal_cost, axes)

    def principal(self, alpha: Tensor) -> tuple[Tensor, Tensor]:
        """What the principal pays for an agent at each node: in each step, and at T."""
        costs = [
            _per_node(self.game.principal_running_cost(*arguments), arguments[1]).expand(*leading, -1)
            for arguments, leading in self._calls(alpha, None, 1)
        ]
        return _joined(costs) * self.game.dt, self._final(self.game.principal_terminal_cost, alpha.ndim)

    def arguments(self, dates: slice, axes: int = 4) -> tuple[Tensor, Tensor, Population, Tensor]:
        """t, x, μ and λ."""
        t = torch.arange(dates.start, dates.stop, dtype=torch.float64) * self.game.dt
        t, x = t.view(-1, *(1,) * (axes - 1)), self.space.x.view(*(1,) * (axes - 2), *self.space.x.shape)
        mu = self.crowd(dates, dates.start < self.dates)
        return t, x, mu, self.policy(dates, t, x, mu)

    def _calls(
        self, alpha: Tensor, dates: slice | None, copies: int, slack: int = 1
    ) -> Iterator[tuple[tuple[Tensor, Tensor, Tensor, Population, Tensor], tuple[int, ...]]]:
        batches = list(self.batches(copies * alpha.shape[-3] / slack, dates))
        lengths = [batch.stop - batch.start for batch in batches]
        parts = alpha.split(lengths) if len(alpha) > 1 and len(batches) > 1 else [alpha] * len(batches)
        for batch, length, own in zip(batches, lengths, parts, strict=True):
            t, x, mu, lam = self.arguments(batch, alpha.ndim)
            leading = (length, *((copies,) if alpha.ndim == 5 else ()), alpha.shape[-3])
            own = own.expand(*own.shape[:-2], x.shape[-2], -1)
            if not self.broadcasts:
                x, own, mu = x.expand(*leading, -1, -1), own.expand(*leading, -1, -1), mu._expanded(leading)
            yield (t, x, own, mu, lam), leading

    def _final(self, cost: Callable[[Tensor, Population, Tensor], Tensor], axes: int) -> Tensor:
        _, x, mu, lam = self.arguments(slice(self.dates, self.dates + 1), axes)
        x = x.expand(*mu.weights.shape[:-2], -1, -1)
        return _per_node(cost(x, mu, lam), x).expand(x.shape[:-1])


def _per_node(cost: Tensor, x: Tensor) -> Tensor:
    cost = cost[..., 0] if cost.ndim == x.ndim else cost
    return cost.expand(*cost.shape[:-1], x.shape[-2])


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)
