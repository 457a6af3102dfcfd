"""Sort a config's top-level keys into a job. A built-in game is checked without importing torch."""

import os
from collections.abc import Collection, Sequence
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.reporting.wandb_run import DEFAULT_PROJECT
from stackelberg_mfg.runs.config.composer import Composer, as_written, resolved_keys
from stackelberg_mfg.runs.config.overrides import override_values, parse_overrides, refuse_sweeps
from stackelberg_mfg.runs.config.sources import CONF
from stackelberg_mfg.runs.config.spelling import as_numbers, spelled, unknown_key
from stackelberg_mfg.runs.config.yaml_files import read_yaml
from stackelberg_mfg.runs.imports import quick_imports
from stackelberg_mfg.runs.job import WANDB_KEYS, Job
from stackelberg_mfg.settings import Settings, finite_number
from stackelberg_mfg.storage.targets import BUILT_IN, class_name, import_game, target_of

SETTING_KEYS = tuple(field.name for field in fields(Settings))
MACHINE_KEYS = ("threads", "shards", "checkpoint_seconds")
COMMON_KEYS = (*SETTING_KEYS, *MACHINE_KEYS, "model", "experiment", "logger", "wandb", "_target_")
_WANDB_MODES = ("online", "offline", "disabled")
_WANDB_VARIABLES = {
    "project": "WANDB_PROJECT",
    "entity": "WANDB_ENTITY",
    "group": "WANDB_RUN_GROUP",
    "name": "WANDB_NAME",
    "tags": "WANDB_TAGS",
}


def job_for(overrides: Sequence[str]) -> Job:
    """The job that `smfg train <overrides>` describes, or an `InputError`. Nothing is run or written."""
    parsed = parse_overrides(overrides)
    refuse_sweeps(parsed)
    return job_from_config(Composer().compose(parsed))


def job_from_config(config: DictConfig) -> Job:
    keys = resolved_keys(config)
    if "_target_" not in keys:
        raise InputError(
            f"The model '{keys['model']}' names no game. Add a line such as `_target_: my_module.MyGame`, or "
            "start from a built-in one with `model: systemic_risk`."
        )
    target, defaults = _game_and_defaults(keys["_target_"], set(keys))
    if "policy" in config.hydra.runtime.choices and target not in BUILT_IN:
        keys["policy"] = import_game(str(keys["_target_"]))._default_policy
    names = {spelled(name): name for name in defaults}
    parameters = dict(defaults)
    for key, value in keys.items():
        if key in names:
            parameters[names[key]] = _parameter(key, value, defaults[names[key]])
        elif key not in COMMON_KEYS:
            raise _unknown(key, keys["model"], names)
    settings = Settings(
        **{key: _setting(key, keys[key]) for key in SETTING_KEYS if key in keys and key not in names}
    )
    overrides = override_values(as_written(config.hydra.overrides.task))
    overrides |= {key: keys[key] for key, value in overrides.items() if key in keys and "${" in str(value)}
    return Job(
        overrides={
            key: value if key in names else getattr(settings, key, value) for key, value in overrides.items()
        },
        model=keys["model"],
        target=target,
        parameters=parameters,
        settings=settings,
        wandb=_wandb(keys),
        **{key: as_numbers(key, keys[key]) for key in MACHINE_KEYS},
    )


@cache
def built_in_parameters() -> dict[str, dict[str, Any]]:
    """Each built-in game's parameters, from the one model file that names its class and lists them all."""
    files = (read_yaml(path) for path in sorted(CONF.glob("model/*.yaml")))
    return {
        content["_target_"]: {
            key: value for key, value in content.items() if key not in ("_target_", "policy")
        }
        for content in files
        if "_target_" in content
    }


def _game_and_defaults(target: str, given: set[str]) -> tuple[str, dict[str, Any]]:
    # The class itself is needed only for the defaults of parameters that the config leaves out.
    if target in BUILT_IN and built_in_parameters()[target].keys() <= given:
        return target, built_in_parameters()[target]

    with quick_imports():
        from pytorch_lightning import LightningModule

        from stackelberg_mfg.models.parameters import declared_parameters, plain_value

    game_class = import_game(str(target))
    declared = declared_parameters(game_class, LightningModule)
    for name in declared:
        # A setting that conf/config.yaml leaves out is newer than some games, and gives way to their own.
        if spelled(name) in COMMON_KEYS and (
            spelled(name) not in SETTING_KEYS or spelled(name) in _listed_keys()
        ):
            raise InputError(
                f"{game_class.__name__}.{name}: the command line already has a key '{spelled(name)}'. "
                "Please rename the parameter."
            )
    return target_of(game_class), {name: plain_value(name, value, value) for name, value in declared.items()}


@cache
def _listed_keys() -> set[str]:
    return {*read_yaml(CONF / "config.yaml"), "solver", "network", "penalty", "policy"}


def _setting(key: str, value: Any) -> Any:
    if key == "initial_policy" and isinstance(value, str) and (folder := Path(value).expanduser()).exists():
        return str(folder.resolve())
    return value if key == "initial_policy" and isinstance(value, str) else as_numbers(key, value)


def _parameter(key: str, value: Any, default: Any) -> Any:
    if isinstance(default, bool):
        if not isinstance(value, bool):
            raise InputError(f"{key} must be true or false, got {value!r}.")
        return value
    if isinstance(default, str):
        return value
    value = as_numbers(key, value)
    if isinstance(value, list):
        return [_parameter(key, entry, 0.0) for entry in value]
    finite_number(key, value)
    return value


def _unknown(key: str, model: str, parameters: Collection[str]) -> InputError:
    owners = [class_name(target) for target, names in built_in_parameters().items() if key in names]
    if owners:
        return InputError(
            f"'{key}' is a parameter of {' and '.join(owners)}, not of model={model}, whose parameters are: "
            f"{', '.join(parameters)}."
        )
    return unknown_key("key", key, [*parameters, *COMMON_KEYS, "defaults", "hydra"])


def _wandb(keys: dict[str, Any]) -> dict[str, Any] | None:
    options = keys.get("wandb")
    if keys.get("logger") not in ("csv", "wandb"):
        raise unknown_key("logger", str(keys.get("logger")), ("csv", "wandb"))
    if keys["logger"] == "csv":
        if options is not None:
            raise InputError("The wandb keys need logger=wandb.")
        return None
    if not isinstance(options, dict):
        raise InputError(f"wandb holds the keys {', '.join(WANDB_KEYS)}, as in wandb.project=my-project.")
    for key in options:
        if key not in WANDB_KEYS:
            raise unknown_key("key", f"wandb.{key}", [f"wandb.{name}" for name in WANDB_KEYS])
    if options.get("mode") not in (None, *_WANDB_MODES):
        raise unknown_key("wandb.mode", str(options["mode"]), _WANDB_MODES)
    chosen = {key: None if options.get(key) == "" else options.get(key) for key in WANDB_KEYS}
    # Read now and kept in job.json, so that a worker or a resumed run logs to the same place.
    for key, variable in _WANDB_VARIABLES.items():
        if chosen[key] is None and (value := os.environ.get(variable)):
            chosen[key] = [tag for tag in value.split(",") if tag] if key == "tags" else value
    tags = [] if chosen["tags"] is None else chosen["tags"]
    text = {key: None if value is None else str(value) for key, value in chosen.items()}
    return text | {
        "project": text["project"] or DEFAULT_PROJECT,
        "tags": [str(tag) for tag in (tags if isinstance(tags, list) else [tags])],
    }
