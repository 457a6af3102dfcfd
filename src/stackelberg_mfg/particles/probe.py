"""Trial arguments for a diffusion's equations: particles near the initial law."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.engine.probe import Probe
from stackelberg_mfg.equations.bounds import reflected
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.hessian import SecondOrderHamiltonian


class ParticleProbe(Probe):
    dynamics: Diffusion
    some_agents = slice(1, 4)
    needs_curvature = True

    @classmethod
    def draw(cls, dynamics: Any, dates: int, populations: int, agents: int, seed: int = 0) -> Self:
        probe = super().draw(dynamics, dates, populations, agents, seed)
        if (hessian := dynamics.hessian) is None:
            return probe
        gamma = (hessian.diagonal / dynamics.unit[hessian.rows] ** 2).expand(*probe.p.shape[:-1], -1)
        return replace(probe, p=torch.cat([probe.p, gamma], -1))

    def with_possible_costate(self) -> Self:
        """Where the Hamiltonian reads Γ, one on which its floor does not act."""
        m, hamiltonian = self.x.shape[-1], self.dynamics.hamiltonian
        if not isinstance(hamiltonian, SecondOrderHamiltonian):
            return self
        p = self.p[..., :m].tanh() + self.p[..., :m].sign()
        return replace(self, p=torch.cat([p / 2, self.p[..., m:].maximum(hamiltonian.first_guess)], -1))

    @staticmethod
    def _states_and_law(
        dynamics: Diffusion, normal: Callable[..., Tensor], agents: int, seed: int
    ) -> tuple[Tensor, Tensor]:
        scatter = normal(agents, dynamics.game.state_dim)
        x = dynamics.start(Size(agents, scatter.shape[1]), seed) + scatter * dynamics.unit / 20
        x = reflected(x, dynamics.state_bounds)
        return x, x

    def _population(self, controls: Tensor | None) -> Population:
        dynamics = self.dynamics
        step = dynamics.volatility.own_step
        if dynamics.varying:
            step = torch.diag(dynamics.unit * dynamics.movable / dynamics.dates**0.5)
        return Population(self.law, controls, last_step=lambda: (self.law, step))

    def within_bounds(self, x: Tensor) -> Tensor:
        return reflected(x, self.dynamics.state_bounds)

    def with_states_moved(self, s: Tensor) -> Self:
        return replace(self, x=self.within_bounds(self.x + self._offset(s)))

    def with_law_moved(self, s: Tensor) -> Self:
        return replace(self, law=self.within_bounds(self.law + self._offset(s)))

    def _offset(self, s: Tensor) -> Tensor:
        unit = self.dynamics.unit
        return (4 * s + 26 * s**3) * unit * torch.linspace(1, 0.5, len(unit), dtype=s.dtype).to(s)
