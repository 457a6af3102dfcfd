"""What to write instead of a flag that `smfg` does not have."""

import re
import shlex
from collections.abc import Sequence
from pathlib import PurePath

_INSTEAD = {
    "--info": "`--cfg job` prints every key and its value. `--cfg hydra` adds Hydra's, and the search path.",
    "--hydra-help": "`--help` lists the flags and keys, and `--cfg hydra` prints Hydra's own keys.",
    "--resolve": "Leave it out: `--cfg job` always resolves interpolations.",
    "--package": "Leave it out: all keys are at the top level, and `--cfg job` prints them.",
    "--run": "Leave it out: without -m there is one run.",
    "--shell-completion": "There is no completion. `--help` lists the keys.",
    "--experimental-rerun": "`smfg resume FOLDER` continues a run.",
}
_SHORT = {"-i": "--info", "-p": "--package", "-r": "--run", "-sc": "--shell-completion"}
_SHORT |= {"-cn": "--config-name", "-cp": "--config-path"}


def advice(arguments: Sequence[str], usage: str) -> str | None:
    """For the first flag among `arguments` that `usage`, a command's help, does not list."""
    known = re.findall(r"(?<![\w-])--?[a-z][\w-]*", usage)
    values: dict[str, str] = {}
    for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
        flag, equals, value = argument.partition("=")
        if re.match(r"--?[^\W\d]", flag) and flag not in known:
            stands_alone = "=" in following or re.match(r"--?[^\W\d]", following)
            values[_SHORT.get(flag, flag)] = value if equals or stands_alone else following
    for flag, value in values.items():
        if flag in ("--config-name", "--config-path"):
            name = values.get("--config-name") or "FILE"
            name += "" if name.endswith((".yaml", ".yml")) else ".yaml"
            key = shlex.quote(f"experiment={PurePath(values.get('--config-path', ''), name)}")
            return (
                f"{flag} is not used: your file is laid over the built-in config. Write {key}, or name a "
                "folder that holds model/ and experiment/ with --config-dir."
            )
        if flag in _INSTEAD:
            return f"{flag} is not used. {_INSTEAD[flag]}"
        key = shlex.quote(f"{flag.lstrip('-').replace('-', '_')}={value or 'VALUE'}")
        return f"There is no flag {flag}. Keys take no dashes: write {key}. `--help` lists flags and keys."
    return None
