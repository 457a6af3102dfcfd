"""last.ckpt: everything needed to reload or continue a run, as tensors and primitives only.

The answer is a stable format. The solver's scratch is not: a release that cannot use it goes on without.
"""

import io
import pickle
import zipfile
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solvers import format_1
from stackelberg_mfg.storage.files import FORMAT_VERSION, checked_format, write_bytes
from stackelberg_mfg.storage.targets import target_of

if TYPE_CHECKING:
    from stackelberg_mfg.models.base import BaseGame

CHECKPOINT = "last.ckpt"
_KINDS: dict[str, Any] = {
    "target": str,
    **dict.fromkeys(("parameters", "settings", "result"), dict),
    **dict.fromkeys(("recipe", "fingerprint", "requested", "scratch"), dict | None),
}


@dataclass(frozen=True)
class Checkpoint:
    """`settings` are as the solver ran with them, and `requested` as the user gave them."""

    target: str
    parameters: dict[str, Any]
    recipe: dict[str, Any] | None
    fingerprint: dict[str, Any] | None
    settings: Settings
    requested: Settings | None
    rule: Any
    # These two are the solver's own business.
    result: dict[str, Any]
    scratch: dict[str, Any] | None

    def answers(self, requested: Settings) -> bool:
        """Whether this run is what those settings ask for. Any choice fits what they leave open."""
        known = [asdict(settings) for settings in (self.settings, self.requested) if settings is not None]
        return all(
            value == known[-1][name] or (len(known) == 1 and value in (None, "auto"))
            for name, value in asdict(requested).items()
            if name != "accelerator"
        )

    def content(self) -> dict[str, Any]:
        if callable(self.rule):
            raise InputError(
                "This solution's policy is a Python function, and a checkpoint holds no code. To save it, "
                "give the policy as a table with one row for each time step."
            )
        answer = vars(self) | {
            "settings": asdict(self.settings),
            "requested": self.requested and asdict(self.requested),
        }
        return {"format_version": FORMAT_VERSION, "scratch": answer.pop("scratch"), "answer": answer}

    @classmethod
    def from_content(cls, loaded: object, path: Path) -> "Checkpoint":
        content = checked_format(path, loaded)
        try:
            content = _from_format_1(content) if content["format_version"] == 1 else content
            values = {field.name: content["answer"].get(field.name) for field in fields(cls)}
            values["scratch"] = content.get("scratch")
            if not all(isinstance(values[name], kind) for name, kind in _KINDS.items()):
                raise _damaged(path)
        except (AttributeError, KeyError, RuntimeError, TypeError) as error:
            raise _damaged(path) from error
        # A setting that is newer than the file gets its default.
        for name in ("settings", "requested"):
            values[name] = None if values[name] is None else Settings.from_keywords(**values[name])
        return cls(**values)


def checkpoint_of(prepared: "BaseGame") -> Checkpoint:
    from stackelberg_mfg.checks.review import review_of  # imports torch

    prepared.require_as_prepared()
    solver, review = prepared.solver, review_of(prepared)
    result, scratch = solver.save()
    return Checkpoint(
        target=target_of(type(prepared)),
        parameters=prepared.parameter_values(),
        recipe=review.recipe,
        fingerprint=review.fingerprint,
        settings=solver.settings,
        requested=prepared._requested,
        rule=solver.rule,
        result=result,
        scratch=scratch,
    )


def write_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    import torch

    buffer = io.BytesIO()
    torch.save(checkpoint.content(), buffer)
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
    return Checkpoint.from_content(loaded, path)


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    result, scratch = format_1.migrate(content["solver_state"], content["settings"].get("steps"))
    return {"answer": content | {"result": result}, "scratch": scratch}


def _damaged(path: Path) -> InputError:
    return InputError(
        f"{path} is truncated or damaged, and was left as it is. Restore a good copy, or move it away: "
        "`smfg resume` then trains an unfinished run again from its first step."
    )
