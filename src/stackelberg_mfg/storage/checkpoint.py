"""last.ckpt: everything needed to reload or continue a run, as tensors and primitives only."""

import io
import pickle
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.storage.files import FORMAT_VERSION, checked_format, write_bytes
from stackelberg_mfg.storage.targets import class_name, import_game, require_trust, target_of

if TYPE_CHECKING:
    from torch import Tensor

    from stackelberg_mfg.models.base import BaseGame

CHECKPOINT = "last.ckpt"


@dataclass(frozen=True)
class Checkpoint:
    target: str
    parameters: dict[str, Any]
    settings: Settings
    solver_state: dict[str, Any]
    rule: "Tensor | None"


def write_checkpoint(folder: Path, prepared: "BaseGame") -> None:
    import torch

    if callable(prepared.solver.rule):
        raise InputError(
            "This solution's policy is a Python function, and a checkpoint holds no code. To save it, give "
            "the policy as a table with one row for each time step."
        )
    content = {
        "format_version": FORMAT_VERSION,
        "target": target_of(type(prepared)),
        "parameters": prepared.parameter_values(),
        "settings": asdict(prepared.solver.settings),
        "solver_state": prepared.solver.state_dict(),
        "rule": prepared.solver.rule,
    }
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_bytes(folder / CHECKPOINT, buffer.getvalue())


def read_checkpoint(folder: str | Path) -> Checkpoint:
    """Read a run folder's checkpoint. Nothing that it names is imported or run."""
    import torch

    path = Path(folder).expanduser()
    path = path if path.is_file() else path / CHECKPOINT
    if not path.is_file():
        raise InputError(f"{folder} holds no {CHECKPOINT}. Name the folder of one run.")
    try:
        # torch does not verify the archive's checksums, and would load flipped bits as weights.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("wrong checksum")
        loaded = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise InputError(f"{path} holds more than tensors and plain values, so it was not loaded.") from error
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except Exception as error:
        raise _damaged(path) from error
    content = checked_format(path, loaded)
    kinds = {"target": str, "parameters": dict, "settings": dict, "solver_state": dict}
    if not all(isinstance(content.get(key), kind) for key, kind in kinds.items()):
        raise _damaged(path)
    settings = Settings.from_keywords(**content["settings"])
    return Checkpoint(
        content["target"], content["parameters"], settings, content["solver_state"], content.get("rule")
    )


def restore_game(
    checkpoint: Checkpoint, game: "BaseGame | type[BaseGame] | None" = None, trust: bool = False
) -> "BaseGame":
    """The checkpoint's game, with its stored parameters. A user's class must be passed in, or trusted."""
    name = class_name(checkpoint.target)
    if game is None:
        remedy = f"Pass the class yourself, as game={name}, or pass trust=True if you trust the folder."
        require_trust(checkpoint.target, trust, remedy)
        game = import_game(checkpoint.target)
    game_class = game if isinstance(game, type) else type(game)
    if game_class.__name__ != name:
        raise InputError(f"This run solved the game {name}, not {game_class.__name__}.")
    stored = game_class(**checkpoint.parameters)
    if not isinstance(game, type) and game.parameter_values() != stored.parameter_values():
        raise InputError(
            f"This run solved {name} with other parameters. To load it, pass the class: game={name}."
        )
    return stored


def _damaged(path: Path) -> InputError:
    return InputError(
        f"{path} is truncated or damaged, and was left as it is. Restore a good copy, or move it away: "
        "`smfg resume` then trains an unfinished run again from its first step."
    )
