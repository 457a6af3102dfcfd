"""A finite or discrete game with types, as one on types × states."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.equations.agent_types import AgentTypes
from stackelberg_mfg.equations.jumps import Jumps, jumps_of
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.typed import MOST_APART, Typed, require_shape
from stackelberg_mfg.equations.typed_population import TypedShares


class TypedStates(Typed):
    """A finite game's states, once for each type. The equations are called for one type after another."""

    def __init__(self, game: Any, types: AgentTypes) -> None:
        super().__init__(game, types)
        self.states = tuple(f"{state} (type {name})" for name in types.names for state in game.states)
        self.state_dim = len(self.states)
        laws = torch.stack([torch.as_tensor(one.p0, dtype=torch.float64).cpu() for one in types.games()])
        self.p0 = (self.shares[:, None] * laws / laws.sum(1, keepdim=True)).flatten().to(game._like)
        self._eye = torch.eye(self.own_dim).to(game._like)

    def labels(self, x: Tensor) -> Tensor:
        return (torch.arange(self.state_dim, device=x.device) // self.own_dim).expand(x.shape[:-1])

    def own_states(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (self.count, -1)).sum(-2)

    def population(self, mu: Population) -> Any:
        rows, pairs = mu._all_states, torch.arange(self.state_dim, device=self._eye.device)
        if rows.shape[-2] != self.state_dim:
            pairs = rows[(0,) * (rows.ndim - 2)].argmax(-1)
        return TypedShares.of(mu, self.agent_types, pairs, self._eye.to(rows))

    def _for_each_agent(self, name: str, function: Callable[..., Any], given: dict[str, Any]) -> Any:
        results: list[Any] = []
        size, moves = self.own_dim, name in ("rates", "transition")
        for index in range(self.count):
            own = self._rows_of(slice(index * size, (index + 1) * size), given)
            with self.agent_types.bound(index, own["x"].shape[:-1]):
                results.append(jumps_of(self._game, *own.values()) if moves else function(*own.values()))
        if moves:
            origins, destinations = (
                torch.cat([jumps[end] + index * size for index, jumps in enumerate(results)])
                for end in (0, 1)
            )
            return Jumps(origins, destinations, _joined([jumps.rates for jumps in results], -1))
        if name == "control_bounds":
            return [self._end(ends, own["x"]) for ends in zip(*results, strict=True)]
        if not isinstance(results[0], Tensor):
            return results[0]
        x, first = own["x"], results[0]
        by_row = first.ndim == x.ndim and (first.shape[-1] == 1 or not name.endswith("cost"))
        rows = -2 if by_row else -1
        require_shape((by_row or first.ndim == x.ndim - 1) and first.shape[rows] in (1, size), name, first, x)
        if by_row:
            return _joined([result.expand(*result.shape[:-2], size, -1) for result in results], -2)
        return _joined([result.expand(*result.shape[:-1], size) for result in results], -1)

    def transition_as_written(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
        """Each agent's law among her own type's states, if the game gives a law."""

        def law(*arguments: Any) -> Any:
            written = self._game.transition(*arguments)
            return written.expand_as(arguments[1]) if isinstance(written, Tensor) else None

        return self._for_each_agent(
            "law", law, {"t": t, "x": x, "alpha": alpha, "mu": self.population(mu), "lam": lam}
        )

    def gathered(self, states: Tensor) -> Tensor:
        """Laws with everyone in one of these states, or one type in it and the others in the next."""
        apart = torch.eye(self.count, dtype=torch.long)[:MOST_APART]
        turns = torch.arange(len(states))[:, None, None] + torch.cat([0 * apart[:1], 1 - apart])
        return (self._eye[states[turns % len(states)]] * self.shares[:, None]).flatten(0, 1).flatten(1)

    def _rows_of(self, rows: slice, given: dict[str, Any]) -> dict[str, Any]:
        own = dict(given)
        for key in given.keys() & {"alpha", "lam"}:
            own[key] = given[key][..., rows, :] if given[key].shape[-2] > 1 else given[key]
        for key in given.keys() & {"x", "p"}:
            own[key] = given[key][..., rows, rows]
        # A table's x may be of a class that makes products with it cheap.
        own["x"] = own["x"] if type(given["x"]) is Tensor else own["x"].as_subclass(type(given["x"]))
        return own

    def _end(self, ends: tuple[Any, ...], x: Tensor) -> Any:
        """One end of the control's bounds, from each type's."""
        if isinstance(ends[0], list | tuple):
            return [self._end(entries, x) for entries in zip(*ends, strict=True)]
        if ends[0] is None:
            return None
        parts = [torch.as_tensor(end, dtype=x.dtype, device=x.device) for end in ends]
        parts = [part[..., None] if part.ndim == x.ndim - 1 else part for part in parts]
        return _joined([part + x.new_zeros(*x.shape[:-1], 1) for part in parts], -2)


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    leading = np.broadcast_shapes(*(part.shape[:axis] for part in parts))
    return torch.cat([part.expand(*leading, *part.shape[axis:]) for part in parts], axis)
