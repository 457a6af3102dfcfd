"""A toll at a crowded beach bar. The agents' game is that of Perrin et al., arXiv 2007.03458."""

import torch
from torch import Tensor

from stackelberg_mfg.equations.jumps import Jumps
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.models.discrete_game import DiscreteGame

STAY = 1


class BeachBar(DiscreteGame, policy="constant"):
    """Agents on a ring of places like the bar and dislike crowds. The policy is a toll at the bar."""

    places: int = 20
    bar: int = 10
    horizon: int = 15
    slip: float = 0.1
    distance_cost: float = 0.3
    move_cost: float = 0.2
    crowding: float = 1.0
    nuisance: float = 20.0
    max_toll: float = 3.0

    actions = ("left", "stay", "right")
    unregulated_policy = 0.0

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(map(str, range(self.places)))

    @property
    def p0(self) -> list[float]:
        return [1 / self.places] * self.places

    @property
    def policy_bounds(self) -> tuple[float, float]:
        return 0.0, self.max_toll

    def _validate_dynamics(self) -> None:
        """The states follow from `places`, so it is checked before them."""
        self.require(
            "places",
            isinstance(self.places, int) and self.places >= 3,
            "must be a whole number of at least 3",
        )
        super()._validate_dynamics()

    def validate(self) -> None:
        weights = ("slip", "distance_cost", "move_cost", "crowding", "nuisance", "max_toll")
        self.require_single("bar", *weights)
        self.require_positive(*weights, or_zero=True)
        on_ring = isinstance(self.bar, int) and 0 <= self.bar < self.places
        self.require("bar", on_ring, f"must be a place from 0 to {self.places - 1}")
        self.require("slip", self.slip <= 0.5, "must be at most 0.5")

    def transition(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Jumps:
        left, stay, right = alpha.unbind(-1)
        slip, steady = self.slip, 1 - 2 * self.slip
        by_step = {
            -2: slip * left,
            -1: steady * left + slip * stay,
            1: steady * right + slip * stay,
            2: slip * right,
        }
        here = torch.arange(self.places)
        there = torch.cat([(here + step) % self.places for step in by_step])
        return Jumps(here.repeat(len(by_step)), there, torch.cat(list(by_step.values()), -1))

    def distance(self, x: Tensor) -> Tensor:
        offset = (torch.arange(self.places).to(x) - self.bar).abs()
        return x @ offset.minimum(self.places - offset)

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        crowd, toll = (x * mu.mean).sum(-1), lam[..., 0] * x[..., self.bar]
        moving = self.move_cost * (1 - alpha[..., STAY])
        return self.distance_cost * self.distance(x) + moving + self.crowding * crowd.log() + toll

    def principal_running_cost(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> Tensor:
        return self.distance_cost * self.distance(x) + self.nuisance * mu.mean[..., self.bar] ** 2
