"""Trial arguments for a finite or discrete game's equations: every state, under random shares."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from stackelberg_mfg.engine.dynamics import Dynamics
from stackelberg_mfg.engine.probe import Probe
from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.equations.jumps import Jumps, jumps_of
from stackelberg_mfg.equations.population import Population, StateShares
from stackelberg_mfg.tables.chain import Chain


class ChainProbe(Probe):
    dynamics: Chain
    motion: ClassVar[str] = "rates"
    some_agents = slice(None)
    needs_curvature = False

    @staticmethod
    def _states_and_law(
        dynamics: Chain, normal: Callable[..., Tensor], agents: int, seed: int
    ) -> tuple[Tensor, Tensor]:
        shares = normal(dynamics.game.state_dim, 1).softmax(-2)
        return dynamics.x.expand(*shares.shape[:-1], -1), shares

    def _population(self, controls: Tensor | None) -> Population:
        return StateShares(self.x, controls, self.law)

    def with_states_moved(self, s: Tensor) -> Self:
        return self

    def with_law_moved(self, s: Tensor) -> Self:
        tilt = 5 * s * torch.linspace(-1, 1, self.x.shape[-1], dtype=s.dtype).to(s)[:, None]
        return replace(self, law=(self.law.log() + tilt).softmax(-2))

    def with_possible_costate(self) -> Self:
        """The value does not jump from a state to itself."""
        return replace(self, p=self.p - self.p.diagonal(dim1=-2, dim2=-1)[..., None])

    def equations(self) -> list[str]:
        return [name for name in super().equations() if name != "statistics"]

    def call(self, name: str, mu: Population | None = None) -> Any:
        """The motion is given as the rates of its jumps, shaped (..., 1, jumps)."""
        if name != self.motion:
            return super().call(name, mu)
        return self.jumps(self.alpha, mu).rates[..., None, :]

    def jumps(self, alpha: Tensor, mu: Population | None = None) -> Jumps:
        return jumps_of(
            self.dynamics.game, self.t, self.x, alpha, self.sharing(mu or self.population()), self.lam
        )

    def hamiltonian(self, alpha: Tensor) -> Tensor:
        """Without the generator, whose size is the square of the states'."""
        cost = self.dynamics.game.running_cost(self.t, self.x, alpha, self.population(), self.lam)
        origins, destinations, rates = self.jumps(alpha)
        rise = self.p[..., origins, destinations] - self.p[..., origins, origins]
        return per_agent(cost, self.x).index_add(-1, origins, rates * rise)


class ActionProbe(ChainProbe):
    """An agent plays one action, and the population mixes them."""

    motion = "transition"

    @classmethod
    def draw(cls, dynamics: Dynamics, dates: int, populations: int, agents: int, seed: int = 0) -> Self:
        probe = super().draw(dynamics, dates, populations, agents, seed)
        actions = torch.eye(dynamics.game.control_dim).to(probe.alpha)
        return replace(probe, alpha=actions[probe.alpha.argmax(-1)], their_controls=probe.alpha.softmax(-1))

    def with_controls_moved(self, s: Tensor) -> Self:
        tilt = 5 * s * torch.linspace(-1, 1, self.alpha.shape[-1], dtype=s.dtype).to(s)
        return replace(self, their_controls=(self.their_controls.log() + tilt).softmax(-1))
