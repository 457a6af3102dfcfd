"""The one place that chooses an engine for a game."""

from typing import Any

from torch import Tensor

from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.particles.engine import ParticleEngine
from stackelberg_mfg.tables.engine import ChainEngine

_ENGINES: dict[str, Any] = {"diffusion": ParticleEngine, "jumps": ChainEngine}


def engine_for(game: Any, like: Tensor) -> Engine:
    return _ENGINES[game._dynamics](game, like)
