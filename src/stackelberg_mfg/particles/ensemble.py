"""The particles of one simulation: the population's members, and any copies of them."""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Noise
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.networks.network import ForwardPass, Network
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.absorption import BEFORE_T, padded
from stackelberg_mfg.particles.bounded_population import AbsorbedPopulation, ClippedPopulation
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.motion import Motion
from stackelberg_mfg.particles.tail import Tail, TailPopulation
from stackelberg_mfg.particles.type_sample import TypeSample


class Ensemble:
    """Along the agent axis, members come first. A copy faces the population without moving it.

    Each copy has the noise of one member, whose index is in `originals`, and starts where that member does
    unless `copies_start` is given. Those of a `tail` come last, with noise of their own. Bounds on the state
    are rounded off wherever derivatives or differences of paths are taken, unless they are to be `exact`.
    """

    def __init__(
        self,
        diffusion: Diffusion,
        noise: Noise,
        originals: Tensor | None = None,
        copies_start: Tensor | None = None,
        exact: bool = False,
        tail: Tail | None = None,
    ) -> None:
        self.diffusion, self.noise = diffusion, noise
        self.populations, self.members, _ = noise.initial.shape
        parts = [(noise.initial, noise.own)]
        self.originals = None if originals is None else originals.to(noise.initial.device)
        if self.originals is not None:
            start = noise.initial[:, self.originals] if copies_start is None else copies_start
            parts.append((start, _select(noise.own, self.originals)))
        if tail:
            parts.append((tail.initial, tail.own))
        x, own = (_joined(side) for side in zip(*parts, strict=True))
        self._tail = tail
        # As in `TailPopulation`.
        self.margins: list[Tensor] = []
        smooth = not exact and (torch.is_grad_enabled() or originals is not None)
        self.motion = Motion(diffusion, x, own, noise.common, self.members, smooth)
        self.absorption, self.types = self.motion.absorption, TypeSample(diffusion.game, x, self.members)
        self.initial, self.copies = self.motion.start, x.shape[1] - self.members
        # Copies are of the first members, in one or more runs.
        self.copied = 0 if originals is None else int(originals.max()) + 1

    @property
    def own_shocks(self) -> Tensor:
        """σΔW on every date."""
        return self.motion.own_shocks

    @property
    def common_shocks(self) -> Tensor | None:
        return self.motion.common_shocks

    @cached_property
    def shock_products(self) -> Tensor:
        """ΔWᵃΔWᵇ less its mean, for each pair a ≤ b of an agent's own and common shocks."""
        return self.diffusion.volatility.centred_products(self.own_shocks, self.common_shocks)

    def population(self, date: int, x: Tensor) -> Population:
        last_step = partial(self.motion.last_step, date, x)
        if self._tail is None or date < self.diffusion.dates:
            return self._population(date, x, None, last_step if date else None)
        members, tail = self._tail.weights.tensor_split([self.members], 1)
        weights = torch.cat([members, tail.new_zeros(len(tail), self.copies - tail.shape[1]), tail], 1)
        return TailPopulation(x, self.members, last_step, weights[..., None], self.margins)

    def flow(self, states: Tensor, controls: Tensor) -> Population:
        """The population on all dates before T at once."""
        return self._population(BEFORE_T, states, controls, partial(self.motion.last_steps, states))

    def _population(
        self,
        dates: int | slice,
        x: Tensor,
        alpha: Tensor | None,
        last_step: Callable[[], tuple[Tensor, Tensor]] | None,
    ) -> Population:
        if self.absorption is None:
            kind = Population if self.diffusion.walls is None else ClippedPopulation
            return kind(x, alpha, members=self.members, last_step=last_step)
        x, shares = self.with_twins(x, dates), self.absorption.shares_on(dates)
        earlier = partial(self.absorption.shares_before, dates)
        return AbsorbedPopulation(
            x, None if alpha is None else padded(alpha, x), self.members, last_step, shares, earlier
        )

    def with_twins(self, x: Tensor, dates: int | slice) -> Tensor:
        """The particles' states, followed by those of any twins that stand for their absorbed shares."""
        return x if self.absorption is None else self.absorption.with_twins(x, dates)

    def without_twins(self, values: Tensor) -> Tensor:
        return values if self.absorption is None else values[..., : self.members + self.copies, :]

    def merged(self, values: Tensor, dates: int | slice) -> Tensor:
        """Each agent's mean over her particle and its twins, for values (..., rows, k)."""
        return (
            values
            if self.absorption is None or values.shape[-2] == 1
            else self.absorption.merged(values, dates)
        )

    def while_alive(self, values: Tensor, agents: slice = slice(None)) -> Tensor:
        """Values (dates before T, populations, agents, k), each for the share that is not yet absorbed."""
        return values if self.absorption is None else values * self._alive[:, :, agents]

    @cached_property
    def _alive(self) -> Tensor:
        assert self.absorption is not None
        return self.absorption.shares_on(BEFORE_T)[:, :, 0, :, None]

    def mean(self, values: Tensor) -> Tensor:
        """Each population's average over its members, for values (..., populations, agents)."""
        return shards.average(self.types.weighed(values).mean(-1))

    def forward_pass(self, network: Network) -> ForwardPass:
        return ForwardPass(network, self.populations, partial(_average_inputs, self.members))


def _select(values: Tensor, agents: Tensor) -> Tensor:
    first = torch.equal(agents, torch.arange(len(agents), device=agents.device))
    return values[..., : len(agents), :] if first else values.mT.index_select(-1, agents).mT


def _joined(parts: tuple[Tensor, ...]) -> Tensor:
    """Along the agent axis, with agents next to each other in memory."""
    return parts[0] if len(parts) == 1 else torch.cat([part.mT for part in parts], -1).mT


def _average_inputs(members: int, values: Tensor) -> Tensor:
    own = values if values.shape[-1] in (1, members) else values.narrow(-1, 0, members)
    return shards.average(own.mean((-3, -1), keepdim=True))
