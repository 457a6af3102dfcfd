"""What every grid of one game shares: its initial law as a quadrature rule, and its noise."""

from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.equations.global_generator import global_generator_seeded

_NODES = {1: 4001, 2: 161}
_REACH = 6.5


class Diffusion:
    def __init__(self, game: Any) -> None:
        self.game, m = game, game.state_dim
        axis = torch.linspace(-_REACH, _REACH, _NODES[m], dtype=torch.float64)
        normal = torch.cartesian_prod(*[axis] * m).view(-1, m)
        self.start_weights = (-normal.square().sum(1) / 2).softmax(0)
        with global_generator_seeded(0, normal):
            self.starts = game.initial_state(normal[None])[0].double()
        first = self.starts[0]
        self.origin = first + self.start_weights @ (self.starts - first)
        sigma = torch.as_tensor(game.sigma, dtype=torch.float64)
        sigma = sigma if sigma.ndim == 2 else torch.diag(sigma.expand(m))
        self.step_covariance = sigma @ sigma.T * game.dt
        variance = self.start_weights @ (self.starts - self.origin) ** 2
        # What each component's standard deviation would be at T without any drift.
        self.spread = (variance + self.step_covariance.diagonal() * game.time_steps).sqrt()

    def initial_law(self, mesh: Mesh) -> Tensor:
        return mesh.deposit(self.starts, self.start_weights)
