"""Trial arguments for a finite game's equations: every state, under random shares."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from stackelberg_mfg.engine.probe import Probe
from stackelberg_mfg.equations.population import Population, StateShares
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.tables.chain import Chain


class ChainProbe(Probe):
    dynamics: Chain
    some_agents = slice(None)
    needs_curvature = False

    @staticmethod
    def _states_and_law(
        dynamics: Chain, normal: Callable[..., Tensor], agents: int, seed: int
    ) -> tuple[Tensor, Tensor]:
        shares = normal(dynamics.game.state_dim, 1).softmax(-2)
        return dynamics.x.expand(*shares.shape[:-1], -1), shares

    def population(self, controls: bool = True) -> Population:
        return StateShares(self.x, self.their_controls if controls else None, self.law)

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

    def label(self, name: str) -> str:
        return super().label("rates" if name == "drift" else name)

    def terms(self, name: str) -> dict[str, Tensor]:
        if name != "drift":
            return {}
        rates = self.dynamics.game.rates(self.t, self.x, self.alpha, self.population(), self.lam)
        if not isinstance(rates, dict):
            raise InputError(f"{self.label(name)} must return a dictionary {{(origin, destination): rate}}.")
        return {
            f"{self.label(name)}[{jump}]": rate
            for jump, rate in rates.items()
            if isinstance(rate, Tensor) and rate.ndim
        }
