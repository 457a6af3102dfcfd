"""A diffusion with types, as one diffusion for each. They share a mesh, which has no axis for the type."""

from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.bellman.nodes.diffusion import Diffusion
from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.equations.agent_types import allot_types
from stackelberg_mfg.equations.declarations import declared
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.typed import TypedDiffusion, typed
from stackelberg_mfg.equations.view import View


def diffusion_of(game: Any) -> Diffusion:
    view = typed(game)
    return Diffusions(game, view) if isinstance(view, TypedDiffusion) else Diffusion(game)


def labelled(x: Tensor, label: int) -> Tensor:
    return torch.nn.functional.pad(x, (0, 1), value=label)


class _OneType(View):
    """How the agents of one type move among all the others. Their own states have no label."""

    _declared_here = ()

    def __init__(self, game: Any, view: TypedDiffusion, label: int) -> None:
        super().__init__(game)
        self._label, self.state_dim, self.sigma = label, view.own_dim, view.sigmas[label, :-1]
        self.state_bounds = declared(view.agent_types.game(label), "state_bounds")

    def initial_state(self, normal: Tensor) -> Any:
        return self._game.initial_state(labelled(normal, self._label))[..., :-1]

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
        return self._game.drift(t, labelled(x, self._label), alpha, mu, lam)[..., :-1]

    def volatility(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
        sigma = self._game.volatility(t, labelled(x, self._label), alpha, mu, lam)
        return sigma[..., :-1, :] if sigma.ndim > x.ndim else sigma[..., :-1]


class Diffusions(Diffusion):
    """States that it is given end in their type. Its scales are those of all types, counted equally."""

    def __init__(self, game: Any, view: TypedDiffusion) -> None:
        self.game, self.shares, self._labels = game, view.shares, view.labels
        self.parts = parts = [Diffusion(_OneType(game, view, label)) for label in range(view.count)]
        self.bounds, self.varies = parts[0].bounds, parts[0].varies
        self.starts = torch.cat([part.starts for part in parts])
        self.start_weights = torch.cat([part.start_weights for part in parts]) / len(parts)
        origins, spreads = (
            torch.stack([getattr(part, name) for part in parts]) for name in ("origin", "spread")
        )
        self.origin = origins.mean(0)
        self.spread = (spreads**2 + (origins - self.origin) ** 2).mean(0).sqrt()
        steps = [part.step_deviation * part.chart.stretch(part.origin) for part in parts]
        self._choose_chart(torch.stack(steps).amin(0))

    def initial_law(self, mesh: Mesh) -> Tensor:
        return self.mass_of(torch.stack([part.initial_law(mesh) for part in self.parts]))

    def by_type(self, x: Tensor, table: Tensor) -> list[Tensor]:
        labels = self._labels(x.reshape(-1, *x.shape[-2:])[0])
        return [table[..., labels == label, :] for label in range(len(self.parts))]

    def read(self, mesh: Mesh, table: Tensor, x: Tensor) -> Tensor:
        return self.own(x, [mesh.read(own, x[..., :-1]) for own in table.chunk(len(self.parts), -2)])

    def own(self, x: Tensor, tables: Any) -> Tensor:
        """For each agent, her row of her type's table (..., agents, k)."""
        chosen: Tensor = tables[0]
        for label, table in enumerate(tables[1:], 1):
            chosen = torch.where(self._labels(x)[..., None] == label, table, chosen)
        return chosen

    def nearest(self, mesh: Mesh, x: Tensor) -> Tensor:
        return torch.cat([mesh.nearest(x[..., :-1]), x[..., -1:]], -1)

    def kept_inside(self, x: Tensor) -> Tensor:
        return torch.cat([super().kept_inside(x[..., :-1]), x[..., -1:]], -1)

    def first_states(self, normal: Tensor) -> Tensor:
        labels = allot_types(self.shares, len(normal), balanced=False)
        return super().first_states(torch.cat([normal[:, :-1], labels[:, None].to(normal)], 1))

    def step(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor, normal: Tensor
    ) -> Tensor:
        landings = [part.step(t, x[..., :-1], alpha, mu, lam, normal[..., :-1]) for part in self.parts]
        return torch.cat([self.own(x, landings), x[..., -1:]], -1)
