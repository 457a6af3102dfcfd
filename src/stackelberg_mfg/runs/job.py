"""A job: one run, fully described by plain values. job.json stores it, so resuming needs no config files."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.settings import Settings, finite_number
from stackelberg_mfg.storage.files import read_json, write_json
from stackelberg_mfg.storage.run_folder import JOB
from stackelberg_mfg.storage.targets import require_trust

WANDB_KEYS = ("project", "entity", "group", "name", "tags", "mode")


@dataclass(frozen=True)
class Job:
    overrides: dict[str, Any]
    model: str
    target: str
    parameters: dict[str, Any]
    settings: Settings
    wandb: dict[str, Any] | None
    threads: int | None
    shards: int
    checkpoint_seconds: float

    def __post_init__(self) -> None:
        for name in ("shards",) if self.threads is None else ("shards", "threads"):
            value = getattr(self, name)
            if not finite_number(name, value).is_integer() or not 1 <= value <= 1024:
                raise InputError(f"{name} must be a whole number from 1 to 1024, got {value!r}.")
            object.__setattr__(self, name, int(value))
        if finite_number("checkpoint_seconds", self.checkpoint_seconds) < 0:
            raise InputError(f"checkpoint_seconds must not be negative, got {self.checkpoint_seconds}.")
        if self.shards > 1 and self.settings.accelerator == "cuda":
            raise InputError("shards splits a population among processes on the CPU. Use accelerator=cpu.")

    def same_result(self, other: "Job") -> bool:
        other = replace(other, shards=1).on_machine({"accelerator": self.settings.accelerator})
        return all(getattr(self, key) == getattr(other, key) for key in ("target", "parameters", "settings"))

    def on_machine(self, keys: Mapping[str, Any]) -> "Job":
        """The same job, with other values for those keys that only say how it uses the machine."""
        own = dict(keys)
        settings = replace(self.settings, accelerator=own.pop("accelerator", self.settings.accelerator))
        return replace(self, settings=settings, **own)

    def require_trust(self, trust: bool) -> None:
        require_trust(self.target, trust, "Add --trust if the folder is yours, or from someone you trust.")

    def write(self, folder: Path) -> None:
        write_json(folder / JOB, asdict(self))

    @classmethod
    def read(cls, folder: Path) -> "Job":
        return cls.from_stored(read_json(folder / JOB), folder / JOB)

    @classmethod
    def from_stored(cls, stored: Any, path: Path) -> "Job":
        kinds = {"overrides": dict, "model": str, "target": str, "parameters": dict, "settings": dict}
        names = [field.name for field in fields(cls)]
        if not (
            isinstance(stored, dict)
            and all(name in stored and isinstance(stored[name], kinds.get(name, object)) for name in names)
            and (stored["wandb"] is None or sorted(stored["wandb"]) == sorted(WANDB_KEYS))
        ):
            raise InputError(f"{path} is damaged: it does not describe a job.")
        values = {name: stored[name] for name in names}
        return cls(**{**values, "settings": Settings.from_keywords(**stored["settings"])})
