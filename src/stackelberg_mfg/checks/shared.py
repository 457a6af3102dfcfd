"""A market must have a price that clears it, and a stock a start and a drift."""

from stackelberg_mfg.checks.shapes import guarded
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.equations.declarations import declares
from stackelberg_mfg.equations.shared import initial_stock
from stackelberg_mfg.equations.view import name_of
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.base import BaseGame


def check_stock_is_whole(game: BaseGame) -> None:
    """`initial_stock` alone may be a helper of the game's own."""
    if declares(game, "stock_drift") and not declares(game, "initial_stock"):
        raise InputError(
            f"{name_of(game)} has stock_drift, so it needs the method initial_stock(self), which returns a "
            "number, or a list with one a stock."
        )
    guarded(
        f"{name_of(game)}.initial_stock", lambda: initial_stock(game, game._like), "It takes no argument."
    )


def check_market(engine: Engine) -> None:
    if engine.market is None:
        return
    scale, where = engine.market.scale, f"{name_of(engine.game)}.excess_demand"
    for good, (responds, clears) in enumerate(zip(scale.responds, scale.clears, strict=True)):
        own = f"{where}, in its column {good}," if len(scale.clears) > 1 else where
        if not responds:
            raise InputError(
                f"{own} does not respond to the price, so no price can clear the market. Either it must read "
                "mu.price, or it must read a control whose cost or drift does. Write it in what agents buy "
                "on a date, and not in what they already hold."
            )
        if not clears:
            raise InputError(
                f"{own} has a mean of one sign at every price from -1e12 to 1e12, so no price clears the "
                "market at t = 0. It must include the supply, and control_bounds must let agents meet that."
            )
    if scale.indeterminate:
        raise InputError(
            f"{where} does not determine every price: some change of them all leaves demand as it is. If "
            "only relative prices matter, fix one good's price at 1 and leave out its market."
        )
