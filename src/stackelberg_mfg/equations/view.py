"""A game seen another way: in other units, or on other dates."""

from typing import Any


class View:
    """Whatever a subclass does not replace is the game's own."""

    def __init__(self, game: Any) -> None:
        self._game = game

    def __getattr__(self, name: str) -> Any:
        # While it is copied or unpickled, a view has no game yet.
        if name == "_game" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._game, name)


class OnOtherDates(View):
    """The same equations and horizon, with another number of time steps."""

    def __init__(self, game: Any, time_steps: int) -> None:
        super().__init__(game)
        self.time_steps, self.dt = time_steps, game.T / time_steps


def as_written(game: Any) -> Any:
    """The user's own game, behind any views."""
    return as_written(game._game) if isinstance(game, View) else game


def name_of(game: Any) -> str:
    return type(as_written(game)).__name__
