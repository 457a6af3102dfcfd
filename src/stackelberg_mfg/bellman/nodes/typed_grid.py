"""One copy of a grid's nodes for each type of agent. No step leads from one copy to another."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.bellman.nodes.grid import Grid
from stackelberg_mfg.bellman.nodes.space import Array, Transition
from stackelberg_mfg.bellman.nodes.typed_diffusion import Diffusions, labelled
from stackelberg_mfg.equations.population import Population


class TypedGrid(Grid):
    diffusion: Diffusions

    def __init__(self, diffusion: Diffusions, parts: list[Grid]) -> None:
        super().__init__(diffusion, parts[0].mesh, parts[0].monotone)
        self.parts, self.law_type, nodes = parts, parts[0].law_type, self.mesh.nodes
        self.x = torch.cat([labelled(part.x, label) for label, part in enumerate(parts)])
        self.stride = torch.cat([torch.as_tensor(part.stride).expand(nodes, -1) for part in parts])

    def motion(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        rows = (self._rows(table) for table in (x[..., :-1], alpha, lam))
        motions = [
            part.motion(t, states, controls, mu, policy)
            for part, states, controls, policy in zip(self.parts, *rows, strict=True)
        ]
        return torch.cat(torch.broadcast_tensors(*motions), -2)

    def landing(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.diffusion.own(x, [part.landing(t, x[..., :-1], alpha, mu, lam) for part in self.parts])

    def expect_from(self, x: Tensor, landing: Tensor, values: Tensor) -> Tensor:
        tables = zip(self.parts, values.chunk(len(self.parts), -1), strict=True)
        return self.diffusion.own(x, [part.expect_from(x, landing, own)[..., None] for part, own in tables])[
            ..., 0
        ]

    def transition(self, motion: Tensor) -> Transition:
        return _Steps(
            [part.transition(own) for part, own in zip(self.parts, self._rows(motion), strict=True)]
        )

    def possible(self, motion: Tensor) -> Tensor:
        return torch.cat(
            [part.possible(own) for part, own in zip(self.parts, self._rows(motion), strict=True)], -1
        )

    def estimate(self, motion: Tensor, values: Tensor) -> Tensor:
        tables = zip(self.parts, self._rows(motion), values.chunk(len(self.parts)), strict=True)
        return torch.cat([part.estimate(own, ahead) for part, own, ahead in tables], -1)

    def minimiser_argument(self, motion: Tensor, values: Tensor) -> Tensor:
        return labelled(super().minimiser_argument(motion, values), 0)

    def _rows(self, table: Tensor) -> tuple[Tensor, ...]:
        count = len(self.parts)
        return (table,) * count if table.shape[-2] == 1 else table.chunk(count, -2)


class _Steps(Transition):
    def __init__(self, steps: list[Transition]) -> None:
        self.steps = steps
        self._last_split: tuple[Tensor, list[tuple[Transition, Tensor]]] | None = None

    @cached_property
    def matrices(self) -> Array | None:
        parts = [step.matrices for step in self.steps]
        return None if parts[0] is None else np.concatenate(parts, 1)  # type: ignore[arg-type]

    def expect_on(self, date: int, values: Array) -> Array:
        rows = values.reshape(len(self.steps), -1)
        return np.concatenate(
            [step.expect_on(date, row) for step, row in zip(self.steps, rows, strict=True)], 1
        )

    def carry_on(self, date: int, mass: Array) -> Array:
        rows = mass.reshape(len(mass), len(self.steps), -1)
        return np.concatenate([step.carry_on(date, rows[:, index]) for index, step in enumerate(self.steps)])

    def expect(self, values: Tensor) -> Tensor:
        return torch.cat([step.expect(own) for step, own in self._split(values)], -1)

    def costate(self, values: Tensor) -> Tensor:
        return torch.cat([step.costate(own) for step, own in self._split(values)], -2)

    def curvature(self, values: Tensor) -> Tensor | None:
        parts = [step.curvature(own) for step, own in self._split(values)]
        return None if parts[0] is None else torch.cat(parts, -3)  # type: ignore[arg-type]

    def displace(self, moved: Tensor) -> Tensor:
        parts = zip(self.steps, moved.chunk(len(self.steps), -2), strict=True)
        return torch.cat([step.displace(own) for step, own in parts], -1)

    @property
    def true_law(self) -> Transition:
        return self._of([step.true_law for step in self.steps])

    def tilted(self, values: Tensor) -> Transition:
        return self._of([step.tilted(own) for step, own in self._split(values)])

    def farthest_share(self, occupation: Tensor) -> float:
        parts = zip(self.steps, occupation.chunk(len(self.steps), -1), strict=True)
        return sum(step.farthest_share(own) for step, own in parts)

    def _of(self, steps: list[Transition]) -> Transition:
        return self if steps[0] is self.steps[0] else _Steps(steps)

    def _split(self, values: Tensor) -> list[tuple[Transition, Tensor]]:
        """The same tensors for the same values, as each step remembers those that it last read."""
        if self._last_split is None or self._last_split[0] is not values:
            self._last_split = values, list(zip(self.steps, values.chunk(len(self.steps), -1), strict=True))
        return self._last_split[1]
