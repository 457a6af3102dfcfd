"""Solve Stackelberg mean field games, with a certificate for every answer."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stackelberg_mfg.errors import DivergenceError, InputError
from stackelberg_mfg.version import __version__ as __version__

if TYPE_CHECKING:
    from stackelberg_mfg.api import prepare, solve, solve_equilibrium
    from stackelberg_mfg.certificate.verdict import Certificate
    from stackelberg_mfg.equations.declarations import Absorbing, Clipped, Discounting, RiskSensitive, Types
    from stackelberg_mfg.equations.jumps import Jumps
    from stackelberg_mfg.equations.population import Population
    from stackelberg_mfg.models.discrete_game import DiscreteGame
    from stackelberg_mfg.models.finite_game import FiniteGame
    from stackelberg_mfg.models.game import Game
    from stackelberg_mfg.solution import Solution

__all__ = [
    "Absorbing",
    "Certificate",
    "Clipped",
    "Discounting",
    "DiscreteGame",
    "DivergenceError",
    "FiniteGame",
    "Game",
    "InputError",
    "Jumps",
    "Population",
    "RiskSensitive",
    "Solution",
    "Types",
    "prepare",
    "solve",
    "solve_equilibrium",
]

# Imported on first use, so that `smfg --help` need not wait for torch.
_HOMES = {
    **dict.fromkeys(
        ("Absorbing", "Clipped", "Discounting", "RiskSensitive", "Types"), "equations.declarations"
    ),
    "Certificate": "certificate.verdict",
    "DiscreteGame": "models.discrete_game",
    "FiniteGame": "models.finite_game",
    "Game": "models.game",
    "Jumps": "equations.jumps",
    "Population": "equations.population",
    "Solution": "solution",
    "prepare": "api",
    "solve": "api",
    "solve_equilibrium": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
