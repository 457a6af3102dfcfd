"""A game with its solver attached: afresh, or as a checkpoint left it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from stackelberg_mfg.checks.review import changed_equations, edited_code, review_of
from stackelberg_mfg.equations.declarations import declares
from stackelberg_mfg.equations.signatures import DECLARED_BY_SIGNATURE
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.models.recipe import build_game, rebuild_game
from stackelberg_mfg.preparation import with_solver
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.storage.checkpoint import CHECKPOINT, Checkpoint, checkpoint_of, read_checkpoint
from stackelberg_mfg.storage.targets import class_name, import_game, no_training, require_trust
from stackelberg_mfg.trainer import own_torch_modes

_LIGHTNING_KEY = "stackelberg_mfg"


@own_torch_modes()
def start(game: BaseGame, requested: Settings, rule: Any = None) -> BaseGame:
    """A checked copy of the game, with a solver at its first step."""
    if isinstance(game, BaseGame):
        game = game.bare_copy()
        game._from_format_1 = False
    prepared = with_solver(game, replace(requested, accelerator=_device(requested)), rule)
    prepared._requested = requested
    review_of(prepared)
    return prepared


@own_torch_modes()
def start_again(before: BaseGame, settings: Settings, reason: str) -> BaseGame:
    """The same problem for another solver, or from another start."""
    prepared = with_solver(before, replace(settings, accelerator=_device(settings)), before.solver.rule)
    prepared._requested, prepared._review = before._requested, before._review
    prepared.solver.earlier = [*before.solver.earlier, reason]
    prepared.solver.train_seconds = before.solver.train_seconds
    return prepared


def start_or_resume(
    folder: Path, target: str, parameters: Mapping[str, Any], requested: Settings
) -> BaseGame:
    """A job's game, at the step where its folder left it. The caller has established trust in `target`."""
    if not (folder / CHECKPOINT).exists():
        return start(build_game(import_game(target), parameters), requested)
    checkpoint = read_checkpoint(folder)
    with no_training():
        game_class = import_game(target)
    game = restore_game(checkpoint, game_class)
    # An __init__ may change what it is given, so the job's parameters are compared as the game takes them.
    taken = checkpoint.parameters == parameters or _agree(
        checkpoint.parameters, build_game(game_class, parameters).parameter_values()
    )
    if not (taken and checkpoint.answers(requested)):
        raise InputError(
            f"{folder / CHECKPOINT} does not belong to the job beside it: the parameters or the settings "
            "have changed since. Move the checkpoint away to train from the first step."
        )
    # The checkpoint's own settings name the solver and the sizes, whatever would be chosen today.
    training = not checkpoint.result.get("finished")
    device = _device(requested) if training else "cpu"
    return _continued(game, replace(checkpoint, requested=requested), device, training)


def load(folder: Path, game: Any, trust: bool) -> BaseGame:
    """On the CPU, whichever machine trained it."""
    checkpoint = read_checkpoint(folder)
    return _continued(restore_game(checkpoint, game, trust), checkpoint, "cpu", training=False)


def restore_game(
    checkpoint: Checkpoint, game: BaseGame | type[BaseGame] | None = None, trust: bool = False
) -> BaseGame:
    """The checkpoint's game, with its stored parameters. A user's class must be passed in, or trusted."""
    name = class_name(checkpoint.target)
    if game is None:
        remedy = f"Pass the class yourself, as game={name}, or pass trust=True if you trust the folder."
        require_trust(checkpoint.target, trust, remedy)
        with no_training():
            game = import_game(checkpoint.target)
    game_class = game if isinstance(game, type) else type(game)
    if game_class.__name__ != name:
        raise InputError(f"This run solved the game {name}, not {game_class.__name__}.")
    if not isinstance(game, type) and not _agree(checkpoint.parameters, game.parameter_values()):
        raise InputError(
            f"This run solved {name} with other parameters. To load it, pass the class: game={name}."
        )
    with own_torch_modes():
        return rebuild_game(game_class, checkpoint.parameters, checkpoint.recipe)


@own_torch_modes()
def require_rebuildable(prepared: BaseGame) -> None:
    """Refuse to save what would not load as the same game."""
    review, name = review_of(prepared), type(prepared).__name__
    try:
        twin = rebuild_game(type(prepared), prepared.parameter_values(), review.recipe)
        changed = changed_equations(review.fingerprint, twin)
        fault = changed and f"made again from its class, it has another {' and '.join(changed)}."
    except Exception as error:
        fault = f"making it again from its class fails: {error}"
    if fault:
        raise InputError(
            f"This {name} cannot be saved: {fault} A checkpoint holds numbers, text, arrays and the data in "
            "helper objects, but no code. Define functions in the class, and make helper objects in __init__."
        )


def describe_in_lightning_checkpoint(prepared: BaseGame, checkpoint: dict[str, Any]) -> None:
    if not callable(prepared.solver.rule):
        checkpoint[_LIGHTNING_KEY] = checkpoint_of(prepared).content()


def from_lightning_checkpoint(game_class: type[BaseGame], file: Any, **options: Any) -> BaseGame:
    if overrides := options.keys() - {"strict", "weights_only"}:
        raise InputError(f"A checkpoint's weights fit its own game, so {min(overrides)} cannot be changed.")
    file = Path(file).expanduser() if isinstance(file, str | Path) else file
    content = torch.load(file, map_location="cpu", weights_only=options.get("weights_only") is not False)
    if _LIGHTNING_KEY not in content:
        raise InputError(
            f"{file} does not describe its game. Open a run folder with Solution.load, or continue a "
            "Trainer's checkpoint with trainer.fit(prepare(game), ckpt_path=...)."
        )
    checkpoint = Checkpoint.from_content(content[_LIGHTNING_KEY], file)
    return _continued(restore_game(checkpoint, game_class), checkpoint, "cpu", training=False)


@own_torch_modes()
def _continued(game: BaseGame, checkpoint: Checkpoint, device: str, training: bool) -> BaseGame:
    name, stored = type(game).__name__, checkpoint.fingerprint
    game._from_format_1 = stored is None or stored.get("from_format_1", False)
    if stored and (changed := changed_equations(stored, game)):
        raise InputError(
            f"The equations of {name} have changed since this run, in: {', '.join(changed)}. Its weights "
            "answer the old ones. Undo the edit, or solve the new game in another folder."
        )
    settings = replace(checkpoint.settings, accelerator=device)
    prepared = with_solver(game, settings, checkpoint.rule, check_machine=training)
    prepared._requested = checkpoint.requested
    try:
        prepared.solver.restore(checkpoint.result, checkpoint.scratch)
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"The checkpoint does not fit this game: {error}") from error
    if prepared._from_format_1 and (reason := _refusal_today(game, settings, checkpoint.rule)):
        review_of(prepared).notices.append(f"This run is as version 0.1.0 understood {name}. {reason}")
    if stored and (edited := edited_code(stored, prepared)):
        review_of(prepared).notices.append(
            f"The code behind {', '.join(edited)} of {name} was edited after this run began. It gives the "
            "same values on trial inputs, but if it differs elsewhere, solve the game again."
        )
    return prepared


def _refusal_today(game: BaseGame, settings: Settings, rule: Any) -> str | None:
    """Why a new run would not solve the same game."""
    today = game.bare_copy()
    today._from_format_1 = False
    if ignored := [name for name in DECLARED_BY_SIGNATURE if declares(today, name)]:
        return f"It ignored {', '.join(ignored)}, which a new run would obey."
    try:
        review_of(with_solver(today, settings, rule, check_machine=False))
    except InputError as error:
        return f"A new run would be refused: {error}"
    return None


def _agree(stored: Mapping[str, Any], present: Mapping[str, Any]) -> bool:
    return all(present.get(name) == value for name, value in stored.items())


def _device(settings: Settings) -> str:
    if settings.accelerator == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    return settings.accelerator
