"""The equations that engines are given: the game, seen through a view for each feature that reduces away."""

from typing import Any

from stackelberg_mfg.equations.declarations import declared, declares
from stackelberg_mfg.equations.discounted import Discounted
from stackelberg_mfg.equations.moving_bounds import WithinBounds
from stackelberg_mfg.equations.shared import SeeingStock, has_stock
from stackelberg_mfg.equations.state_bounds import Absorbed, absorbs


def equations_for(game: Any) -> Any:
    """The game itself, if it has no such feature."""
    if absorbs(game):
        game = Absorbed(game)
    if has_stock(game):
        game = SeeingStock(game)
    if declares(game, "control_bounds"):
        game = WithinBounds(game)
    if declared(game, "discounting"):
        game = Discounted(game)
    return game
