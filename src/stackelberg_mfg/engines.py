"""The one place that chooses an engine for a game."""

from typing import Any

from torch import Tensor

from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.equations.protocol import Equations
from stackelberg_mfg.particles.engine import ParticleEngine
from stackelberg_mfg.tables.discrete import DiscreteEngine
from stackelberg_mfg.tables.engine import ChainEngine

_ENGINES: dict[str, type[Engine]] = {
    "diffusion": ParticleEngine,
    "jumps": ChainEngine,
    "actions": DiscreteEngine,
}


def engine_type(game: Any) -> type[Engine]:
    return _ENGINES[game._dynamics]


def engine_for(game: Equations, like: Tensor) -> Engine:
    return engine_type(game)(game, like)
