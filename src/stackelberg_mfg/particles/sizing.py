"""How much memory a step of particles needs, and how many of them a game gets by default."""

from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.engine.sizing import Sizing
from stackelberg_mfg.equations.protocol import DiffusionEquations
from stackelberg_mfg.equations.typed import own_dim, type_count
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.multiplier import copy_count
from stackelberg_mfg.particles.probe import ParticleProbe
from stackelberg_mfg.settings import Settings

# For a hundred dates. Beyond this a step leaves the cache, and more steps serve better than more agents.
_COMFORTABLE_BYTES = 130e6
# The numbers that a step keeps for each component, where its shock varies or it meets bounds.
_LANDING = 8
_RUNNING = ("drift", "running_cost", "principal_running_cost")
_TERMINAL = ("terminal_cost", "principal_terminal_cost")


class ParticleSizing(Sizing):
    """`per_agent` and `per_pair` count the numbers that the game's equations keep for the backward pass."""

    game: DiffusionEquations

    def __init__(
        self,
        game: DiffusionEquations,
        per_agent: float = 0.0,
        per_pair: float = 0.0,
        needs_autograd: bool = False,
    ) -> None:
        super().__init__(game)
        self.per_agent, self.per_pair, self.needs_autograd = per_agent, per_pair, needs_autograd

    @classmethod
    def measure(cls, diffusion: Diffusion) -> Self:
        running = _RUNNING + ("volatility",) * diffusion.varying
        few, more = (
            (_saved(diffusion, running, n) + _saved(diffusion, _TERMINAL, n) / diffusion.dates) / n
            for n in (16, 32)
        )
        per_pair = max(more - few, 0) / 16
        # Under absorption the equations also see each particle's twins.
        walls = diffusion.walls
        rows = 1 + walls.faces if walls and walls.bounds.absorbing else 1
        landing = 0 if diffusion.additive else _LANDING * diffusion.game.state_dim
        # This call finds out whether H can be read as a formula.
        ParticleProbe.draw(diffusion, 1, 1, 16).best_control()
        per_agent = rows * (more - 32 * per_pair + landing)
        return cls(diffusion.game, per_agent, rows**2 * per_pair, diffusion.hamiltonian.needs_autograd)

    def default_width(self, settings: Settings) -> int:
        one_input = own_dim(self.game) == 1 and self.game.rho == 0 and not self.game.defines("utility")
        return 8 if one_input and settings.solver != "penalty" else super().default_width(settings)

    def default_size(self, settings: Settings) -> Size:
        """2048 agents, or fewer where each is costly; under common noise, many smaller populations.

        Each type fits networks of its own, so every two types get that many.
        """
        size = self._for_solver(Size(64, 64) if self.game.rho > 0 else Size(2048), settings)
        # Richer networks need no fewer agents, so they do not count.
        plain = replace(settings, network="feedforward", policy="t", width=None, precision=32)
        comfortable = self.step_bytes(plain, Size(0)) + _COMFORTABLE_BYTES * self.game.time_steps / 100
        least = 64 if size.populations > 1 else 256 if self.per_pair else 1024
        while size.agents > least and self.step_bytes(plain, size) > comfortable:
            size = Size(size.agents // 2, size.populations)
        return Size(size.agents * ((type_count(self.game) + 1) // 2), size.populations)

    def step_bytes(self, settings: Settings, size: Size) -> float:
        game, deep, lstm = self.game, settings.solver == "penalty", settings.network == "lstm"
        m, dates, word = float(game.state_dim), float(game.time_steps), settings.precision / 8
        width = float(settings.width or self.default_width(settings))
        agents = float(size.agents) * size.populations
        if settings.solver in ("lagrangian", "nested"):
            agents += copy_count(size, game.state_dim) * size.populations
        networks = 1 + (settings.policy not in ("t", "constant")) + (lstm and game.payment)
        features = (1 + 2 * m + width) * (types := type_count(game))
        per_network = (settings.depth + 1 if deep else 2.5) * width + 4 * m + 8 * width * lstm
        per_network += 2 * features * (types > 1)
        if settings.gauss_newton:
            # The linear path's features, and their copies in the Jacobian.
            per_network += 4 * min(settings.knots, dates) * (1 + m)
        per_agent = networks * per_network + 16 * m + 10 + 2 * (self.per_agent + self.per_pair * size.agents)
        if self.needs_autograd:
            per_agent += 4 * self.per_agent
        knots, per_step = settings.knots, settings.network == "per_step" or dates < 1.5 * settings.knots
        if deep:
            fitting = 4 * word * settings.depth * width**2 * (dates if per_step else 1)
        elif per_step:
            fitting = dates * (48 * features**2 + 1000 * features * m)
        else:
            fitting = 48 * (knots * features) ** 2 + dates * (16 * features**2 + 8 * knots**2)
        return dates * (agents * per_agent * word + 80e3 + 32 * dates * per_step) + fitting

    def _advice(self, settings: Settings, size: Size) -> str:
        pairs = " The game's equations compare all pairs of agents, so memory grows as N²."
        return super()._advice(settings, size) + (pairs if self.per_pair else "")


def _saved(diffusion: Diffusion, equations: tuple[str, ...], agents: int) -> int:
    """How many numbers these equations keep for the backward pass, on one date."""
    storages: dict[int, Tensor] = {}

    def keep(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor
        return tensor

    probe = ParticleProbe.draw(diffusion, 1, 1, agents).with_gradients()
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        for name in equations:
            probe.call(name)
    return sum(tensor.untyped_storage().nbytes() // tensor.element_size() for tensor in storages.values())
