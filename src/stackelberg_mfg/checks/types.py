"""What differs by type must reach the equations as each agent's own, and all else must be common."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.checks.code import base_class, class_members, names_read
from stackelberg_mfg.checks.weights import ignores_weights
from stackelberg_mfg.equations.agent_types import AgentTypes, agent_types
from stackelberg_mfg.equations.declarations import DECLARATIONS, Declaration, declared
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.models.parameters import STRUCTURE
from stackelberg_mfg.settings import Settings

_INSTEAD = {
    "control_bounds": " Write the method control_bounds(self, t, x, mu, lam), which may.",
    "discounting": " Only the agents' rate may, and not beside a payment or `entropy`.",
}


def check_types(game: BaseGame) -> None:
    if (types := agent_types(game)) is None:
        return
    name, alone = type(game).__name__, types.games()
    ours = (key for key in (*sorted(STRUCTURE), "rho", *game._also_read) if hasattr(base_class(game), key))
    common = {key: [getattr(one, key) for one in alone] for key in ours}
    common |= {key: [declared(one, key) for one in alone] for key in DECLARATIONS if key != "types"}
    if declared(game, "discounting") and not (game.payment or ("entropy" in common and game.entropy)):
        common["discounting"] = [rates.principal for rates in common["discounting"]]
    if game.payment:
        xi = torch.linspace(0.1, 2, 5).to(game._like)
        common["utility"] = [one.utility(xi) for one in alone]
    for key, values in common.items():
        if _differ(values):
            raise InputError(f"{name}.{key} cannot differ by type.{_INSTEAD.get(key, '')}")
    _refuse_stored_tables(game, types)


def check_particles(game: BaseGame, settings: Settings) -> None:
    """For a game that has passed `check_game`. Weights on the particles make the shares exact."""
    if (types := agent_types(game)) is None or game._dynamics != "diffusion" or settings.solver == "bellman":
        return
    if settings.N and 2 * types.count > settings.N:
        raise InputError(f"N must be at least {2 * types.count} for {types.count} types, got {settings.N}.")
    if reason := ignores_weights(game, "agents of different types"):
        raise InputError(reason)


def _refuse_stored_tables(game: BaseGame, types: AgentTypes) -> None:
    """What is computed once from a list of types' values would be read as one of components."""
    name = type(game).__name__
    for key, member in class_members(game).items():
        if isinstance(member, cached_property) and _differ([getattr(one, key) for one in types.games()]):
            raise InputError(f"{name}.{key} differs by type, so it cannot be cached. Make it a @property.")
    if early := sorted(names_read(game, ("__init__", "__post_init__")) & types.values.keys()):
        for key, value in game.own_members().items():
            if isinstance(value, Tensor) and value.shape[:1] == (types.count,):
                raise InputError(
                    f"{name}.__init__ reads {early[0]}, which differs by type, and stores `{key}`, "
                    "which would not. Make it a @property."
                )


def _differ(values: list[Any]) -> bool:
    first, *others = map(_plain, values)
    return any(other != first for other in others)


def _plain(value: Any) -> Any:
    if isinstance(value, Declaration):
        value = list(vars(value).values())
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if callable(value) else value.tolist() if hasattr(value, "tolist") else value
