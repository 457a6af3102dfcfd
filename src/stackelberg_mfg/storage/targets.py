"""A target is the text that names a game's class: `package.module.Class` or `path/file.py:Class`."""

import hashlib
import importlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from stackelberg_mfg.errors import InputError, unknown_name

if TYPE_CHECKING:
    from stackelberg_mfg.models.base import BaseGame

_MODELS = "stackelberg_mfg.models"
# The only classes that a run folder may name without being trusted.
_NAMES = (
    "BeachBar",
    "CaraContract",
    "CarbonTax",
    "CongestionToll",
    "Contract",
    "DemandResponse",
    "EmissionsTax",
    "Epidemic",
    "ExhaustibleResource",
    "GreenCertificates",
    "LimitedLiability",
    "PollutionStock",
    "Savers",
    "SystemicRisk",
    "TradeCrowding",
)
BUILT_IN = tuple(f"{_MODELS}.{name}" for name in _NAMES)
_reopening = ContextVar("reopening", default=False)


def class_name(target: str) -> str:
    return target.replace(":", ".").rpartition(".")[2]


def target_of(game_class: type) -> str:
    built_in = f"{_MODELS}.{game_class.__name__}"
    if built_in in BUILT_IN and game_class.__module__.startswith(f"{_MODELS}."):
        return built_in
    file = getattr(sys.modules.get(game_class.__module__), "__file__", None)
    if file is None or not file.endswith(".py") or "site-packages" in Path(file).parts:
        return f"{game_class.__module__}.{game_class.__name__}"
    return f"{Path(file).resolve()}:{game_class.__name__}"


def require_trust(target: str, trust: bool, remedy: str) -> None:
    if target not in BUILT_IN and not trust:
        raise InputError(f"This run's game is {target!r}, and loading it would run that code. {remedy}")


@contextmanager
def no_training() -> Iterator[None]:
    """For importing a stored run's game, whose file may be the very script that trained it."""
    token = _reopening.set(True)
    try:
        yield
    finally:
        _reopening.reset(token)


def refuse_training_on_import() -> None:
    if _reopening.get():
        raise InputError(
            "This run's game is defined in a script that starts training when it is imported. Put the "
            'script\'s work under `if __name__ == "__main__":`, or pass the class to Solution.load as game=.'
        )


def import_game(target: str) -> "type[BaseGame]":
    """Import the class. This runs the module's code. `file.py:` stands for the one game in that file."""
    from stackelberg_mfg.models.base import BaseGame

    source, _, name = target.rpartition(":" if ":" in target else ".")
    module = _import_file(Path(source).expanduser()) if ":" in target else _import_module(source, target)
    games = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, BaseGame)
    }
    own = [key for key, value in games.items() if value.__module__ == module.__name__]
    if not name and len(own) > 1:
        raise InputError(f"{source} defines {', '.join(own)}. Name one, as in {source}:{own[-1]}")
    if name not in games and not own:
        raise InputError(
            f"{source} defines no subclass of Game, FiniteGame or DiscreteGame{name and f' named {name}'}."
        )
    if name and name not in games:
        raise unknown_name(f"game in {source}:", name, own)
    return games[name or own[0]]


def _import_module(name: str, target: str) -> ModuleType:
    if not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f"_target_ must look like my_module.MyGame or my_file.py:MyGame, got {target!r}.")
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise InputError(
            f"Cannot find the module '{name}' of the game {target}. It is not installed, and "
            f"{name.replace('.', '/')}.py is neither beside the model file nor in the current folder."
        ) from None


def _import_file(file: Path) -> ModuleType:
    if not file.is_file():
        raise InputError(f"Cannot find the game's file {file}.")
    script = getattr(sys.modules["__main__"], "__file__", None)
    if script is not None and Path(script).resolve() == file.resolve():
        return sys.modules["__main__"]
    root = file.parent
    while (root / "__init__.py").is_file() and root != root.parent:
        root = root.parent
    # Last on the path: the file can import its neighbours, and they cannot hide a library.
    if str(root) not in sys.path:
        sys.path.append(str(root))
    package = ".".join(file.parent.relative_to(root).parts)
    # Two users' files may both be game.py, so the module's name comes from the whole path.
    name = f"{package}.{file.stem}" if package else f"game_{hashlib.sha256(bytes(file)).hexdigest()[:12]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, file)
        if spec is None or spec.loader is None:
            raise InputError(f"{file} is not a Python file.")
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
