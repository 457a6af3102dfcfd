"""An optional member that is misspelt would be ignored, and another game solved in silence."""

from difflib import get_close_matches

from stackelberg_mfg.checks.code import base_class
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.base import BaseGame

_METHODS = (
    "minimiser",
    "terminal_cost",
    "principal_running_cost",
    "principal_terminal_cost",
    "inverse_utility",
    "initial_state",
    "statistics",
)
_VALUES = ("control_bounds", "policy_bounds", "unregulated_policy")


def check_spelling(game: BaseGame) -> None:
    classes = type(game).__mro__
    base = classes.index(base_class(game))
    own = {name: value for c in classes[:base] for name, value in vars(c).items() if name[0] != "_"}
    for name, value in own.items():
        optional = _METHODS if callable(value) else _VALUES
        meant = get_close_matches(name, optional, n=1, cutoff=0.88)
        if meant and meant[0] not in own:
            raise InputError(
                f"{type(game).__name__} has `{name}`, which the library never reads. Did you mean "
                f"`{meant[0]}`? If not, give it a name that is less alike."
            )
