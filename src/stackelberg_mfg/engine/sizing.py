"""How much memory a training step needs, and how many agents a game gets by default."""

import contextlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import psutil
import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.engine.probe import Probe
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.particles.engine import twin_count
from stackelberg_mfg.settings import Settings

if TYPE_CHECKING:
    from stackelberg_mfg.models.base import BaseGame

# For a hundred dates. Beyond this a step leaves the cache, and more steps serve better than more agents.
_COMFORTABLE_BYTES = 130e6


@dataclass(frozen=True)
class EquationLoad:
    """Numbers that a game's own equations keep for the backward pass, on one date."""

    per_agent: float = 0.0
    per_pair: float = 0.0

    @classmethod
    def measure(cls, game: "BaseGame") -> "EquationLoad":
        if game.engine().exact:
            return cls()
        running, terminal = (
            ("drift", "running_cost", "principal_running_cost"),
            ("terminal_cost", "principal_terminal_cost"),
        )
        few, more = (
            (_saved_numbers(game, running, n) + _saved_numbers(game, terminal, n) / game.time_steps) / n
            for n in (16, 32)
        )
        per_pair = max(more - few, 0) / 16
        return cls(more - 32 * per_pair, per_pair)


def _saved_numbers(game: "BaseGame", equations: tuple[str, ...], agents: int) -> int:
    storages: dict[int, Tensor] = {}

    def keep(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor
        return tensor

    probe = Probe.draw(game.engine(), 1, 1, agents).with_gradients()
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        for name in equations:
            probe.call(name)
    return sum(tensor.untyped_storage().nbytes() // tensor.element_size() for tensor in storages.values())


def default_width(game: "BaseGame", settings: Settings) -> int:
    if settings.solver == "penalty":
        return 32
    several_inputs = game.state_dim > 1 or getattr(game, "rho", 0) > 0 or game.defines("utility")
    return 16 if several_inputs else 8


def step_bytes(game: "BaseGame", settings: Settings, size: Size, load: EquationLoad) -> float:
    """An estimate of the memory that a training step's tensors hold."""
    m, dates, word = float(game.state_dim), float(game.time_steps), settings.precision / 8
    if not hasattr(game, "sigma"):
        return dates * (40 * word * m * m + 100e3 + 32 * dates)
    width = float(settings.width or default_width(game, settings))
    agents = float(size.agents) * size.populations
    if settings.solver in ("lagrangian", "nested"):
        agents += twin_count(size, game.state_dim) * size.populations
    networks = 1 + (settings.policy != "t") + (settings.network == "lstm" and game.payment)
    features = 1 + 2 * m + width
    deep = settings.solver == "penalty"
    per_network = (
        (settings.depth + 1 if deep else 2.5) * width + 4 * m + 8 * width * (settings.network == "lstm")
    )
    per_agent = networks * per_network + 16 * m + 10 + 2 * (load.per_agent + load.per_pair * size.agents)
    if not game.defines("minimiser"):
        per_agent += 4 * load.per_agent
    per_step = settings.network == "per_step" or dates < 1.5 * settings.knots
    if deep:
        fitting = 4 * word * settings.depth * width**2 * (dates if per_step else 1)
    elif per_step:
        fitting = dates * (48 * features**2 + 1000 * features * m)
    else:
        fitting = 48 * (settings.knots * features) ** 2 + dates * (16 * features**2 + 8 * settings.knots**2)
    return dates * (agents * per_agent * word + 80e3 + 32 * dates * per_step) + fitting


def default_size(game: "BaseGame", settings: Settings, load: EquationLoad) -> Size:
    """2048 agents, or fewer where each is costly; under common noise, many smaller populations."""
    size = Size(64, 64) if getattr(game, "rho", 0) > 0 else Size(2048)
    if settings.solver == "penalty":
        size = Size(min(size.agents, 512), min(size.populations, 16))
    # Richer networks need no fewer agents, so they do not count. An LSTM is slow enough to get half.
    plain = replace(settings, network="feedforward", policy="t", width=None, precision=32)
    if settings.network == "lstm":
        size = Size(size.agents // 2, size.populations)
    comfortable = step_bytes(game, plain, Size(0), load) + _COMFORTABLE_BYTES * game.time_steps / 100
    least = 64 if size.populations > 1 else 256 if load.per_pair else 1024
    while size.agents > least and step_bytes(game, plain, size, load) > comfortable:
        size = Size(size.agents // 2, size.populations)
    return size


def refuse_oversized(
    game: "BaseGame", settings: Settings, size: Size, load: EquationLoad, ranks: int
) -> None:
    needed, available = step_bytes(game, settings, size, load) / ranks, _available_bytes(settings.accelerator)
    if needed > available:
        pairs = " The game's equations compare all pairs of agents, so memory grows as N²." * (
            load.per_pair > 0
        )
        raise InputError(
            f"This run needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:.1f} GB is free. "
            f"Lower N ({size.agents}), populations ({size.populations}), T/dt ({game.time_steps}), "
            f"width ({settings.width or default_width(game, settings)}), knots ({settings.knots}) "
            f"or the dimension ({game.state_dim}).{pairs}"
        )


def _available_bytes(accelerator: str) -> float:
    if accelerator == "cuda":
        return float(torch.cuda.mem_get_info()[0])
    available = float(psutil.virtual_memory().available)
    # A container or a batch job may be allowed less than the machine has.
    with contextlib.suppress(OSError, ValueError):
        available = min(available, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return available
