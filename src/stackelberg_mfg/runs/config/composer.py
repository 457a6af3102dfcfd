"""Compose configs with Hydra, and put its errors in the user's terms. Free of torch."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

from hydra import version
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.core.utils import setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.runs.config.overrides import override_dirname
from stackelberg_mfg.runs.config.sources import CONF, GROUPS, TolerantSource, with_paths
from stackelberg_mfg.runs.config.spelling import unknown_key
from stackelberg_mfg.runs.paths import user_path
from stackelberg_mfg.runs.private_apis import config_loader

_EXTRAS = {"joblib": "joblib", "ray": "ray", "submitit_local": "submitit", "submitit_slurm": "submitit"}


class Composer:
    """Composes the configs of one command. They all see the same time as `${now:…}`."""

    def __init__(self, config_dir: str | None = None) -> None:
        version.setbase("1.3")
        setup_globals()
        Plugins.instance().register(TolerantSource)
        sources = {"hydra": "pkg://hydra.conf", "main": f"smfg://{CONF}"}
        if config_dir is not None:
            folder = user_path(config_dir).resolve()
            if not folder.is_dir():
                raise InputError(f"--config-dir: {config_dir} is not a folder.")
            _refuse_hidden_files(folder)
            sources["command-line"] = f"smfg://{folder}"
        self.loader = config_loader({**sources, "schema": "structured://"})
        self.started = datetime.now()

    def compose(self, overrides: Sequence[Override]) -> DictConfig:
        """The config of one job. Overrides with several values are noted in it, but not applied."""
        OmegaConf.register_new_resolver(
            "now", lambda pattern: self.started.strftime(pattern), use_cache=True, replace=True
        )
        with config_errors():
            lines = [str(override.input_line) for override in overrides]
            config = self.loader.load_configuration("config", lines, RunMode.MULTIRUN)
            job = config.hydra.job
            job.override_dirname = override_dirname(overrides, job.config.override_dirname)
            choices = config.hydra.runtime.choices
            if "policy" not in config:
                # Noted as unchosen, so that a game's own default may take its place.
                with open_dict(config):
                    config.policy, choices["policy"] = "t", None
            for group in GROUPS:
                if (option := choices.get(group)) and option != with_paths(option):
                    choices[group] = Path(with_paths(option)).stem
        return config


def resolved_keys(config: DictConfig) -> dict[str, Any]:
    """Every key but Hydra's own, as plain values. From now on `${hydra:…}` refers to this config."""
    with config_errors():
        HydraConfig.instance().set_config(config)
        OmegaConf.set_readonly(config.hydra, False)
        return {str(key): _plain(config[key]) for key in config if key != "hydra"}


def as_written(node: Any) -> Any:
    """Part of a config as plain values, with its interpolations left as text."""
    return OmegaConf.to_container(node)


def _plain(value: Any) -> Any:
    if OmegaConf.is_config(value):
        return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    return value


@contextmanager
def config_errors() -> Iterator[None]:
    try:
        yield
    except MissingConfigException as error:
        group, _, option = with_paths(str(error.missing_cfg_file)).partition("/")
        if group == "hydra":
            subgroup, _, option = option.partition("/")
            group = f"hydra/{subgroup}"
        if group == "hydra/launcher" and option in _EXTRAS:
            raise InputError(
                f'The launcher {option} is not installed. In the checkout: pip install ".[{_EXTRAS[option]}]"'
            ) from None
        if option and error.options:
            raise unknown_key(group, option, error.options) from None
        raise InputError(_first_lines(error)) from None
    except (HydraException, OmegaConfBaseException) as error:
        cause = f" {_first_lines(error.__cause__)}" if error.__cause__ else ""
        raise InputError((_first_lines(error) + cause).strip()) from None


def _first_lines(error: BaseException) -> str:
    text = re.split(r"\n\n|\n\s*(?:reference_type|object_type)", str(error))[0]
    return " ".join(with_paths(text).replace("full_key:", "in the key").split())


def _refuse_hidden_files(folder: Path) -> None:
    """Hydra prefers our file to a user's of the same name, and would not say so."""
    for ours in CONF.glob("*/*.yaml"):
        theirs = folder / ours.relative_to(CONF)
        if theirs.is_file() and theirs.read_bytes() != ours.read_bytes():
            raise InputError(
                f"{theirs} has the name of a built-in file. Rename it, or name it by its path, without "
                f"--config-dir: {ours.parent.name}={theirs}"
            )
