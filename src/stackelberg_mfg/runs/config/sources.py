"""Where Hydra finds config files: in our conf/, in --config-dir, or at a path given as a group's option."""

import os
import re
import unicodedata
from importlib.resources import files
from pathlib import Path
from typing import Any

from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.runs.config.spelling import spelled
from stackelberg_mfg.runs.config.yaml_files import read_yaml
from stackelberg_mfg.runs.paths import user_path

CONF = Path(str(files("stackelberg_mfg.conf")))
# In the order of conf/config.yaml. A file may choose an option of any group before its own.
GROUPS = ("solver", "network", "penalty", "logger", "model", "experiment")
_ENCODED = re.compile(r"file-((?:[0-9a-f]{2})+)-")
_PYTHON = re.compile(r"(.+\.py)(?::(\w*))?")


def top_level(key: str) -> str:
    """The key that a user means. Most Hydra projects nest keys under their group, as in model.gamma."""
    group, dot, rest = spelled(key).partition(".")
    return top_level(rest) if group in GROUPS and rest else group + dot + rest


def option_for(choice: str, beside: Path | None = None) -> str:
    """A group's option as Hydra's grammar allows it. A file's path is hidden in a plain name."""
    python = _PYTHON.fullmatch(choice)
    if not python and not choice.lower().endswith((".yaml", ".yml")):
        return unicodedata.normalize("NFKC", choice)
    path = user_path(python[1] if python else choice)
    if beside is not None and (beside / path).is_file():
        choice = str(beside / choice) if not choice.startswith("~") else choice
    elif not path.is_file():
        if path.name == choice and not python:
            return path.stem  # Hydra's own spelling of an option, as in model=epidemic.yaml
        raise InputError(f"Cannot find the file {path}.")
    return f"file-{os.fsencode(choice).hex()}-"


def with_paths(text: str) -> str:
    """`text` with the paths that `option_for` hid."""
    return _ENCODED.sub(lambda match: os.fsdecode(bytes.fromhex(match[1])), text)


class TolerantSource(ConfigSource):
    """Like Hydra's file source, but it reads with `read_yaml` and puts our groups' keys at the top level."""

    @staticmethod
    def scheme() -> str:
        return "smfg"

    def available(self) -> bool:
        return Path(self.path).is_dir()

    def is_group(self, config_path: str) -> bool:
        # A user's folder may well hold a directory that is named like a key, such as steps/.
        known = config_path.partition("/")[0] in ("", "hydra", *GROUPS)
        return known and Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._find(config_path) is not None

    def load_config(self, config_path: str) -> ConfigResult:
        found = self._find(config_path)
        assert found is not None
        group = config_path.partition("/")[0]
        python = _PYTHON.fullmatch(found)
        path = user_path(python[1] if python else found).absolute()
        content = {"_target_": f"{path}:{python[2] or ''}"} if python else read_yaml(path)
        if group in GROUPS:
            content = _at_top_level(content, path)
            _choose_options(content, group, path)
            if "_target_" in content:
                # The default model's values would otherwise replace the class's own defaults.
                if group != "model":
                    raise InputError(
                        f"{path}: _target_ belongs in a model file. Here write `model: my_game.py`."
                    )
                content["_target_"] = self._locate(content["_target_"], path)
            if group == "model":
                content["model"] = path.stem
        header: dict[str, str | None] = {"package": "_global_" if group in GROUPS else None}
        return ConfigResult(self.provider, self.full_path(), OmegaConf.create(content), header)

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        entries = list(Path(self.path, config_path).iterdir())
        groups = [entry.name for entry in entries if self.is_group(f"{config_path}/{entry.name}".lstrip("/"))]
        configs = [entry.stem for entry in entries if entry.suffix in (".yaml", ".yml")]
        kinds = {ObjectType.GROUP: groups, ObjectType.CONFIG: configs}
        return sorted(groups + configs if results_filter is None else kinds[results_filter])

    def _find(self, config_path: str) -> str | None:
        if hidden := _ENCODED.search(config_path):
            return with_paths(hidden[0])
        stem = config_path.removesuffix(".yaml")
        candidates = (Path(self.path, stem + suffix) for suffix in (".yaml", ".yml"))
        return next((str(path) for path in candidates if path.is_file()), None)

    def _locate(self, target: object, path: Path) -> str:
        """`target` with the full path of its file, if that lies near the YAML file."""
        if not isinstance(target, str):
            raise InputError(f"{path}: _target_ must name a class, as in my_module.MyGame, got {target!r}.")
        target = target.strip()
        python = _PYTHON.fullmatch(target)
        module, _, name = target.rpartition(".")
        if module.startswith("stackelberg_mfg.") and not python:
            return target
        file, name = (python[1], python[2] or "") if python else (module.replace(".", "/") + ".py", name)
        own = Path(self.path)
        near = [path.parent, own, own.parent] if path.is_relative_to(own) else [path.parent]
        for folder in [*near, Path.cwd()]:
            if (candidate := folder / user_path(file)).is_file():
                return f"{candidate.resolve()}:{name}"
        return f"{path.parent / user_path(file)}:{name}" if python else target


def _at_top_level(content: dict[str, Any], path: Path) -> dict[str, Any]:
    keys = [top_level(key) for key in content]
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"{path}: {twice[0]} is set twice. Keep one.")
    return dict(zip(keys, content.values(), strict=True))


def _choose_options(content: dict[str, Any], group: str, path: Path) -> None:
    """Read `solver: penalty` as the choice of that option. Hydra would take it for an unrelated value."""
    listed = content.pop("defaults", [])
    if not isinstance(listed, list):
        raise InputError(f"{path}: defaults must be a list, with a dash before each entry.")
    bases: list[Any] = []
    choices: dict[str, Any] = {}
    for entry in listed:
        if not isinstance(entry, dict):
            bases.append(option_for(str(entry), path.parent))
            continue
        for key, option in entry.items():
            name = key.removeprefix("override").strip(" /")
            if name in GROUPS or key.startswith("override"):
                choices[name] = option
            else:
                bases.append({key: option})
    for name in GROUPS:
        if name in content and (name != group or group in ("model", "experiment")):
            option = content.pop(name)
            if choices.setdefault(name, option) != option:
                raise InputError(f"{path} sets {name} twice, to {choices[name]} and to {option}. Keep one.")
    for name, option in choices.items():
        if not isinstance(option, str):
            raise InputError(
                f"{path}: {name} takes a name, and all keys go at the top level. Got {option!r}."
            )
        if name in GROUPS[GROUPS.index(group) + 1 :]:
            raise InputError(f"{path}: a {group} file cannot choose the {name}.")
        choices[name] = option_for(option.strip(), path.parent)
    if group in choices:
        bases.insert(0, choices.pop(group))
    own = [] if "_self_" in bases else ["_self_"]
    content["defaults"] = [*bases, *own, *({f"override /{name}": option} for name, option in choices.items())]
