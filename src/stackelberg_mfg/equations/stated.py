"""The equations that engines are given: the game, seen through a view for each feature that reduces away."""

from typing import Any

from stackelberg_mfg.equations.agent_types import agent_types
from stackelberg_mfg.equations.declarations import declared, declares
from stackelberg_mfg.equations.discounted import Discounted
from stackelberg_mfg.equations.moving_bounds import WithinBounds
from stackelberg_mfg.equations.shared import SeeingStock, has_stock
from stackelberg_mfg.equations.state_bounds import Absorbed, absorbs
from stackelberg_mfg.equations.typed import TypedDiffusion
from stackelberg_mfg.equations.typed_states import TypedStates


def equations_for(game: Any) -> Any:
    """The game itself, if it has no such feature."""
    game = with_types(game)
    if absorbs(game):
        game = Absorbed(game)
    if has_stock(game):
        game = SeeingStock(game)
    if declares(game, "control_bounds"):
        game = WithinBounds(game)
    if declared(game, "discounting"):
        game = Discounted(game)
    return game


def with_types(game: Any) -> Any:
    types = agent_types(game)
    return (TypedDiffusion if game._dynamics == "diffusion" else TypedStates)(game, types) if types else game
