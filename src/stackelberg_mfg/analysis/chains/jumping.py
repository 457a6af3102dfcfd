"""Populations of finitely many agents, as counts of those who are in each state and make each choice."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.analysis.chains.play import Play
from stackelberg_mfg.bellman.agent.control_problem import ControlProblem


class Step(NamedTuple):
    """Counts by (populations, choices, states), and by each state's exits, of which the last is to stay."""

    chosen: Tensor
    exits: Tensor
    arrived: Tensor


class Jumping:
    def __init__(self, play: Play, seed: int) -> None:
        self.play, self.chain, self.random = play, play.chain, np.random.default_rng(seed)
        origins, states = self.chain.origins, len(self.chain.x)
        order, degrees = origins.argsort(stable=True), origins.bincount(minlength=states)
        # Each jump's place among the exits of its origin.
        self._rank = torch.empty_like(origins)
        self._rank[order] = torch.arange(len(order)) - (degrees.cumsum(0) - degrees)[origins[order]]
        self._exits = int(degrees.max())

    def start(self, agents: int, populations: int) -> Tensor:
        return self.multinomial(torch.full((populations,), agents), self.chain.initial)

    def choose(self, date: int, counts: Tensor) -> Tensor:
        """From (populations, states) to (populations, choices, states)."""
        return self.multinomial(counts, self.play.flow.probabilities[date].T).mT

    def efforts(self, date: int, chosen: Tensor) -> Tensor:
        """The sum of the controls in each state."""
        return (chosen[..., None] * self.play.flow.controls[date]).sum(-3)

    def facing(self, date: int, counts: Tensor, efforts: Tensor) -> ControlProblem:
        """The equations on this date, with one copy for each of the populations (copies, states)."""
        play, present = self.play, counts[..., None]
        usual = play.flow.mean_controls[min(date, play.dates - 1), 0]
        controls = torch.where(present > 0, efforts / present.clamp_min(1), usual)
        shares = counts / counts.sum(-1, keepdim=True)
        mass, controls = (
            table[None, :, None].expand(play.dates + 1, *(-1,) * (table.ndim + 1))
            for table in (shares, controls)
        )
        return play.problem.against(mass, controls, play.policy)

    def chances(self, motion: Tensor) -> Tensor:
        """Of each exit: from (..., jumps) to (..., states, exits). An empty state may lack finite rates."""
        table = motion.new_zeros(*motion.shape[:-1], len(self.chain.x), self._exits + 1)
        table[..., self.chain.origins, self._rank] = motion.nan_to_num(0, 0, 0).clamp_min(0)
        table[..., -1] = (1 - table.sum(-1)).clamp_min(0)
        return table / table.sum(-1, keepdim=True)

    def move(self, chosen: Tensor, chances: Tensor) -> Step:
        exits = self.multinomial(chosen, chances)
        return Step(chosen, exits, self.arrivals(chosen, exits))

    def arrivals(self, chosen: Tensor, exits: Tensor) -> Tensor:
        return chosen.sum(1) + self.chain.net_inflow(exits[..., self.chain.origins, self._rank].sum(1))

    def multinomial(self, counts: Tensor, chances: Tensor) -> Tensor:
        chances = chances.clamp_min(0) / chances.clamp_min(0).sum(-1, keepdim=True)
        return torch.from_numpy(
            self.random.multinomial(counts.round().long().numpy(), chances.numpy())
        ).double()
