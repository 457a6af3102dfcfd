"""From `key=value` as typed to Hydra's overrides, and back."""

import os
import re
from collections.abc import Sequence
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.runs.config.sources import GROUPS, option_for, top_level, with_paths
from stackelberg_mfg.runs.config.spelling import parse_number
from stackelberg_mfg.runs.paths import user_path

# Their values are taken as typed, whatever characters they hold.
_TEXT_KEYS = re.compile(r"hydra\.(run\.dir|sweep\.(sub)?dir)|wandb\.(project|entity|group|name)")


def parse_overrides(typed: Sequence[str], loader: ConfigLoader | None = None) -> list[Override]:
    parser = OverridesParser.create(loader)
    parsed = []
    for argument in typed:
        try:
            parsed += parser.parse_overrides([_for_hydra(argument)])
        except HydraException:
            key = argument.partition("=")[0]
            raise InputError(
                f"Cannot read {argument!r}. Write a list without spaces, as in {key}=[1,2], and quote text "
                f"twice, as in \"{key}='any (text)'\"."
            ) from None
    return parsed


def refuse_sweeps(overrides: Sequence[Override]) -> None:
    for override in overrides:
        if override.is_sweep_override():
            key = override.key_or_group
            raise InputError(
                f"{as_typed(override)} gives {key} several values. To run each of them, add -m. Write a "
                f"decimal with a point, as in {key}=0.5, and a list in brackets, as in {key}=[1,2]."
            )


def as_typed(override: Override) -> str:
    return with_paths(str(override.input_line)).lstrip("+")


def override_dirname(overrides: Sequence[Override], style: DictConfig) -> str:
    """Hydra's `override_dirname`, but of the overrides as typed, and as the name of a single folder."""
    excluded = {top_level(key) for key in style.exclude_keys}
    kept = [each for each in overrides if not each.is_hydra_override() and each.key_or_group not in excluded]
    lines = sorted(as_typed(override).replace("/", "_").replace("${", "{") for override in kept)
    return str(style.item_sep).join(lines).replace("=", style.kv_sep)


def override_values(lines: Sequence[str]) -> dict[str, Any]:
    """The values that one job's overrides set, without Hydra's own."""
    values = {}
    for override in OverridesParser.create().parse_overrides(list(lines)):
        key, value = override.key_or_group, override.value()
        if isinstance(value, str) and not key.startswith("wandb"):
            number = None if key in GROUPS else parse_number(value)
            value = with_paths(value) if number is None else number
        if not override.is_hydra_override():
            values[key] = value
    return values


def _for_hydra(argument: str) -> str:
    written, equals, value = argument.partition("=")
    key = top_level(written.lstrip("+~"))
    if written.startswith("~") and re.fullmatch(r"[\w./]+", key):
        raise InputError(_instead_of_deleting(key))
    if not equals or not re.fullmatch(r"[A-Za-z_][\w./@-]*", key, re.ASCII):
        raise InputError(
            f"Cannot read {argument!r}. Write each setting as key=value, without spaces, as in gamma=10 or "
            "a=[1,2]."
        )
    if key == "_target_":
        raise InputError("_target_ belongs in a model file. Here write model=my_game.py.")
    value = value.strip()
    if not value:
        raise InputError(f"{key} needs a value after the equals sign.")
    is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    if _TEXT_KEYS.fullmatch(key):
        value = value if is_quoted or value == "null" else QuotedString(value, Quote.single).with_quotes()
    elif key in GROUPS:
        return f"{key}={_options(key, value[1:-1] if is_quoted else value)}"
    elif not is_quoted:
        value = value.replace("−", "-")
    if re.match("hydra[./]", key):
        return f"{written}={value}"
    # Any key may be set. Whether it exists is checked once the game is known.
    return f"++{key}={value}"


def _instead_of_deleting(key: str) -> str:
    empty = {"experiment": "experiment=null", "logger": "logger=csv", "wandb": "logger=csv"}
    remedy = empty.get(key, f"{key}=VALUE, or {key}=null where that is its default")
    return f"~{key} would remove a key, but every key has a value. Write {remedy}. `--cfg job` shows them."


def _options(group: str, value: str) -> str:
    if re.match(r"(glob|choice)\(", value):
        return value
    # A comma separates options, unless it is part of one file's path. Path would raise on a long list.
    is_one_file = os.path.isfile(user_path(re.sub(r"\.py:\w*$", ".py", value)))  # noqa: PTH113
    options = [option_for(choice.strip()) for choice in ([value] if is_one_file else value.split(","))]
    for option in options:
        if option == "null" and group != "experiment":
            raise InputError(f"{group} needs a name. `smfg train --help` lists them.")
        if not re.fullmatch(r"[\w./-]+", option, re.ASCII):
            raise InputError(f"Cannot read {group}={option}. Give a name, or the path of a .yaml file.")
    return ",".join(option if parse_number(option) is None else f"'{option}'" for option in options)
