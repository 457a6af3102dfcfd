"""Members of a game that nothing reads: refused if they ask for a feature we lack, and otherwise noticed."""

from difflib import get_close_matches
from typing import Any

from pytorch_lightning import LightningModule

from stackelberg_mfg.checks.code import base_class, class_members, names_read, own_classes
from stackelberg_mfg.equations.declarations import declares
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.models.parameters import STRUCTURE, declared_parameters, plain_value

_VOLATILITY = "The volatility is the constant `sigma`, or the method volatility(self, t, x, alpha, mu, lam)."
_STATE_BOUNDS = "To bound the state, write state_bounds = Clipped(low, high) or Absorbing(low, high)."
_PAYMENT_BOUNDS = "To bound the payment, write payment_bounds = Clipped(low, high)."
# Names that ask for a feature without declaring it, and what holds instead.
_MISSING_FEATURES = {
    **dict.fromkeys(("volatility", "diffusion", "diffusion_coefficient"), _VOLATILITY),
    **dict.fromkeys(("common_volatility", "common_diffusion"), "Common noise has the constant weight `rho`."),
    **dict.fromkeys(("jump_intensity", "jump_rate", "jump_size"), "A Game's state does not jump."),
    **dict.fromkeys(("state_bounds", "x_bounds"), _STATE_BOUNDS),
    **dict.fromkeys(("payment_bounds", "xi_bounds"), _PAYMENT_BOUNDS),
    "excess_demand": "A market is declared by excess_demand(self, t, x, alpha, mu, lam).",
    "stock_drift": "A shared stock is declared by stock_drift(self, t, mu, lam).",
}
# Constants that a game may well have for a purpose of its own. Unread, they get this hint.
_UNDECLARED = {
    **dict.fromkeys(("discount", "discount_rate", "discounting"), "discounting = Discounting(agents=...)"),
    **dict.fromkeys(("risk", "risk_aversion"), "risk = RiskSensitive(...)"),
    "types": "types = Types(shares, by_type=...)",
}
_ALWAYS_READ = ("T", "dt", "payment", "sigma", "rho", "p0")
_NEED_PAYMENT = ("kappa", "utility", "inverse_utility")
_CONSTRUCTORS = ("__init__", "__post_init__")


def unread_members(game: BaseGame, read_in_trial: set[str]) -> tuple[dict[str, str], list[str]]:
    """The reason for each parameter that is never read, and notices of all that the user may not expect."""
    name, values, base = type(game).__name__, game.parameter_values(), base_class(game)
    members = class_members(game) | game.own_members()
    read = read_in_trial | _read_by_constructor(game) | {key for key in _ALWAYS_READ if hasattr(base, key)}
    read |= {*game._also_read, "unregulated_policy"}
    if declares(game, "volatility") and "sigma" not in read_in_trial:
        read.remove("sigma")
    if game.payment:
        read.add("kappa")
    if isinstance(values.get("x0"), list):
        read.add("x0")  # Its length is the dimension.
    # Code can reach a member past the instance, as in super().helper(x), or outside the equations.
    mentioned = names_read(game, members)

    for key, instead in _MISSING_FEATURES.items():
        value = values.get(key, members.get(key))
        # A constant called `volatility` asks for nothing: the class body may have given it to sigma.
        asks = value is not None if key.endswith("_bounds") else callable(value)
        if asks and key not in read | mentioned and not game._from_format_1:
            raise InputError(
                f"{name} has `{key}`, which neither the library nor its own equations read. {instead} "
                "Remove it, or another game would be solved than the one you wrote."
            )

    unread = {key: _reason(game, key) for key in values if key not in read}
    ours = _library_defaults(game)
    idle = [key for key in unread if values[key] != ours.get(key)]
    idle += [
        key
        for key in members
        if not key.startswith("_")
        and key not in {*values, *read, *mentioned}
        and (not hasattr(base, key) or (key in _NEED_PAYMENT and not game.payment))
        and not _is_inherited_from_library(game, key)
    ]
    notices = [f"{name}.{key} has no effect: {_reason(game, key)}.{_hint(game, key)}" for key in idle]
    return unread, notices + _outdated(game)


def _read_by_constructor(game: BaseGame) -> set[str]:
    """Parameters from which __init__ may have made a table. It can take them from its arguments too."""
    read = names_read(game, _CONSTRUCTORS)
    for owner in own_classes(game):
        code = getattr(vars(owner).get("__init__"), "__code__", None)
        if code and game.own_members() and "__dataclass_fields__" not in vars(owner):
            read |= {*code.co_varnames, *(text for text in code.co_consts if isinstance(text, str))}
    return read


def _outdated(game: BaseGame) -> list[str]:
    """Assignments that came too late to do all that they seem to."""
    name, values, notices = type(game).__name__, game.parameter_values(), []
    for key, now in declared_parameters(type(game), LightningModule).items():
        before = game._class_values.get(key)
        if before is not None and values[key] == before != plain_value(key, now, now):
            notices.append(
                f"{name}.{key} was changed on the class after this game was made, so the game keeps "
                f"{key} = {before}. Assign game.{key}, or make the game again."
            )
    for key, given in game._constructor_arguments[1].items():
        default, kept = game._class_values.get(key), game._constructed_with.get(key)
        if default is not None and _plain_or(kept, key, given) not in (default, kept):
            notices.append(f"{key}={given} was given to {name}, but its __init__ then set {key} to {kept}.")
    if game.own_members():
        derived_from = _read_by_constructor(game)
        notices += [
            f"{key} was assigned after {name}.__init__ had used it. Whatever __init__ computed from it is as "
            f"it was: pass {key} to the constructor to change that too."
            for key, before in game._constructed_with.items()
            if key in derived_from and values[key] != before
        ]
    return notices


def _plain_or(kept: Any, key: str, given: Any) -> Any:
    """`given` as a parameter's value. `kept` if it is none, as when __init__ takes None for "the usual"."""
    try:
        return plain_value(key, given, kept)
    except InputError:
        return kept


def _reason(game: BaseGame, key: str) -> str:
    if key in _NEED_PAYMENT and not game.payment:
        return "the game has no payment"
    return "no equation reads it"


def _hint(game: BaseGame, key: str) -> str:
    if key in _MISSING_FEATURES:
        return f" {_MISSING_FEATURES[key]}"
    if key in _UNDECLARED:
        return f" The feature is declared as `{_UNDECLARED[key]}`."
    base = base_class(game)
    known = {*game._class_values, *STRUCTURE, *vars(base), *vars(base.__mro__[1]), *vars(BaseGame)} - {key}
    meant = get_close_matches(key, sorted(other for other in known if other[0] != "_"), n=1, cutoff=0.8)
    return f" Did you mean `{meant[0]}`?" if meant and not hasattr(base, key) else ""


def _library_defaults(game: BaseGame) -> dict[str, Any]:
    ours = next(owner for owner in type(game).__mro__ if _is_ours(owner))
    return {key: plain_value(key, v, v) for key, v in declared_parameters(ours, LightningModule).items()}


def _is_inherited_from_library(game: BaseGame, key: str) -> bool:
    owner = next((owner for owner in own_classes(game) if key in vars(owner)), None)
    return key not in vars(game) and owner is not None and _is_ours(owner)


def _is_ours(owner: type) -> bool:
    return owner.__module__.startswith("stackelberg_mfg.")
