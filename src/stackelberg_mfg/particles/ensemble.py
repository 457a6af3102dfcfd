"""The particles of one simulation: the population's members, and any copies of them."""

from functools import cached_property, partial

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Noise
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.networks.network import ForwardPass, Network
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.type_sample import TypeSample


class Ensemble:
    """Along the agent axis, members come first. A copy faces the population without moving it.

    Each copy has the noise of one member, whose index is in `originals`, and starts where that member does
    unless `copies_start` is given.
    """

    def __init__(
        self,
        diffusion: Diffusion,
        noise: Noise,
        originals: Tensor | None = None,
        copies_start: Tensor | None = None,
    ) -> None:
        self.diffusion = diffusion
        self.populations, self.members, _ = noise.initial.shape
        x, self.own_shocks, self.common_shocks = noise.initial, noise.own, noise.common
        self.originals = None if originals is None else originals.to(x.device)
        if self.originals is not None:
            start = x[:, self.originals] if copies_start is None else copies_start
            x = torch.cat([x.mT, start.mT], -1).mT
            self.own_shocks = torch.cat([noise.own.mT, noise.own.mT.index_select(-1, self.originals)], -1).mT
        self.initial, self.copies = x, x.shape[1] - self.members
        self.types = TypeSample(diffusion.game, x, self.members)
        # Copies are of the first members, in one or more runs.
        self.copied = 0 if originals is None else int(originals.max()) + 1

    def shocks(self) -> Tensor:
        """σΔW on every date."""
        return self.own_shocks if self.common_shocks is None else self.own_shocks + self.common_shocks

    @cached_property
    def shock_products(self) -> Tensor:
        """ΔWᵃΔWᵇ less its mean, for each pair a ≤ b of an agent's own and common shocks."""
        return self.diffusion.volatility.centred_products(self.own_shocks, self.common_shocks)

    def population(self, date: int, x: Tensor) -> Population:
        if date == 0:
            return Population(x, members=self.members)
        shocks, volatility = self.own_shocks, self.diffusion.volatility.own_step
        return Population(x, members=self.members, last_step=lambda: (x - shocks[date - 1], volatility))

    def flow(self, states: Tensor, controls: Tensor) -> Population:
        """The population on all dates before T at once."""

        def last_step() -> tuple[Tensor, Tensor]:
            shocks = torch.cat([torch.zeros_like(self.own_shocks[:1]), self.own_shocks[:-1]])
            return states - shocks, self.diffusion.volatility.own_step * (self.diffusion.times[:-1] > 0)

        return Population(states, controls, members=self.members, last_step=last_step)

    def mean(self, values: Tensor) -> Tensor:
        """Each population's average over its members, for values (..., populations, agents)."""
        return shards.average(self.types.weighed(values).mean(-1))

    def forward_pass(self, network: Network) -> ForwardPass:
        return ForwardPass(network, self.populations, partial(_average_inputs, self.members))


def _average_inputs(members: int, values: Tensor) -> Tensor:
    own = values if values.shape[-1] in (1, members) else values.narrow(-1, 0, members)
    return shards.average(own.mean((-3, -1), keepdim=True))
