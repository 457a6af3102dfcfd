"""The `smfg` command. Each subcommand imports what it needs, so that help and refusals come at once."""

import argparse
import io
import os
import sys
import textwrap
from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import NoReturn

from stackelberg_mfg.analysis.parts import PARTS
from stackelberg_mfg.errors import DivergenceError, InputError
from stackelberg_mfg.reporting.wandb_run import DEFAULT_PROJECT
from stackelberg_mfg.runs.flags import advice
from stackelberg_mfg.runs.imports import quick_imports
from stackelberg_mfg.runs.jobs.machine import configure_thread_pools
from stackelberg_mfg.runs.jobs.signals import Interrupted
from stackelberg_mfg.runs.paths import user_path
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.version import __version__

_EXAMPLES = """\
examples:
  smfg train model=systemic_risk gamma=10
  smfg train model=my_game.yaml
  smfg train -m model=systemic_risk solver=penalty nu=1,10,100 N=256,1024
  smfg train model=epidemic --cfg job      (every key of that model, with its value)
"""


class _Parser(argparse.ArgumentParser):
    """Raises its complaint, so that `_parse` can put advice in its place."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\n{self.format_usage().strip()}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit codes: 0 finished, converged or not; 1 failed; 2 bad input; 130 Ctrl-C; 143 SIGTERM."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    configure_thread_pools()
    try:
        return _dispatch(*_parse(sys.argv[1:] if arguments is None else arguments))
    except InputError as error:
        return _report(f"error: {error}", error, 2)
    except DivergenceError as error:
        return _report(f"failed: {error}", error, 1)
    except Interrupted as error:
        return _report(f"interrupted by {error.name}.", error, error.exit_code)
    except KeyboardInterrupt as error:
        return _report("interrupted by SIGINT.", error, 130)


def command_parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        "smfg", description="Solve Stackelberg mean field games.", epilog=_EXAMPLES, formatter_class=layout
    )
    parser.add_argument("--version", action="version", version=f"stackelberg-mfg {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, formatter_class=layout)

    train = command("train", "solve a game, or with -m a sweep of them")
    train.epilog = f"{_keys_help()}\n\n{_EXAMPLES}"
    train.add_argument("overrides", nargs="*", metavar="key=value")
    train.add_argument("-m", "--multirun", action="store_true", help="run every combination of key=a,b,c")
    train.add_argument("-cd", "--config-dir", metavar="DIR", help="a folder with your model/ and experiment/")
    train.add_argument(
        "-c", "--cfg", choices=["job", "hydra", "all"], help="print the config, and run nothing"
    )

    resume = command("resume", "continue a run, or the unfinished jobs of a sweep")
    resume.add_argument("folder", metavar="FOLDER")
    resume.add_argument(
        "overrides", nargs="*", metavar="key=value", help="the machine's keys, or a sweep's launcher"
    )
    resume.add_argument("--trust", action="store_true", help="import the game's code that the folder names")

    analyse = command("analyse", "compare, differentiate and test the optimum of a finished run")
    analyse.add_argument("folder", metavar="FOLDER")
    analyse.add_argument("parts", nargs="*", metavar="PART", help=f"default: all of {', '.join(PARTS)}")
    analyse.add_argument("--out", metavar="DIR", help="where to write, if not in FOLDER")
    analyse.add_argument("--trust", action="store_true", help="import the game's code that the folder names")

    command("report", "rebuild a sweep's table and report").add_argument("folder", metavar="FOLDER")
    for name, purpose in (("paper", "run the paper's experiments"), ("study", "test the paper's theorems")):
        study = command(name, f"{purpose}; the same command continues them")
        study.add_argument("folder", nargs="?", metavar="FOLDER", help=f"default: outputs/{name}")
        study.add_argument("overrides", nargs="*", metavar="key=value")

    dashboard = command("dashboard", "publish the Weights & Biases dashboard")
    project = os.environ.get("WANDB_PROJECT") or DEFAULT_PROJECT
    dashboard.add_argument("--project", default=project, help="default: %(default)s")
    dashboard.add_argument("--entity", help="default: your W&B account's")
    return parser, dict(commands.choices)


def _parse(arguments: Sequence[str]) -> tuple[str, argparse.Namespace]:
    parser, commands = command_parsers()
    if not arguments or arguments[0] not in commands:
        parser.parse_args(arguments[:1] or ["--help"])
    name, *rest = arguments
    try:
        # Intermixed, so that -m may stand anywhere among the overrides.
        return name, commands[name].parse_intermixed_args(rest)
    except InputError:
        usage = commands[name].format_help()
        if "key=value" in usage and (instead := advice(rest, usage)):
            raise InputError(instead) from None
        raise


def _dispatch(command: str, given: argparse.Namespace) -> int:
    if command in ("train", "resume"):
        with quick_imports():
            from stackelberg_mfg.runs import commands

        if command == "train":
            return commands.train(given.overrides, given.multirun, given.config_dir, given.cfg)
        return commands.resume(user_path(given.folder), given.overrides, given.trust)
    if command == "analyse":
        from stackelberg_mfg.runs.analyse import analyse

        out = None if given.out is None else user_path(given.out)
        return analyse(user_path(given.folder), given.parts, out, given.trust)
    if command == "report":
        from stackelberg_mfg.runs.sweeps.sweep import print_report

        print_report(user_path(given.folder))
    elif command == "dashboard":
        from stackelberg_mfg.reporting.dashboard import publish_dashboard

        print(publish_dashboard(given.project, given.entity))
    else:
        return _study(command, given.folder, given.overrides)
    return 0


def _study(command: str, folder: str | None, overrides: list[str]) -> int:
    from stackelberg_mfg.runs.sweeps.named_runs import run_named
    from stackelberg_mfg.studies.paper import run_paper
    from stackelberg_mfg.studies.theorems import run_studies

    if folder is not None and "=" in folder.partition("/")[0] and not Path(folder).exists():
        overrides = [folder, *overrides]
        folder = None
    run = run_paper if command == "paper" else run_studies
    path = user_path(folder or f"outputs/{command}")
    print(run(path, overrides, partial(run_named, command, path, overrides)))
    return 0


def _keys_help() -> str:
    conf = Path(str(files("stackelberg_mfg.conf")))
    groups = sorted({path.parent.name for path in conf.glob("*/*.yaml")})
    rows = {group: sorted(path.stem for path in conf.glob(f"{group}/*.yaml")) for group in groups}
    rows["model"].append("or your own .yaml or .py file")
    rows["experiment"].append("or your own .yaml file")
    rows["settings"] = [field.name for field in fields(Settings) if field.name not in groups]
    rows["the game"] = ["T", "dt", "and each of its other parameters"]
    rows["the machine"] = ["threads", "shards", "checkpoint_seconds", "hydra.run.dir", "hydra/launcher"]
    lines = [
        textwrap.fill(", ".join(names), 100, initial_indent=f"  {row:<13}", subsequent_indent=" " * 15)
        for row, names in rows.items()
    ]
    return "\n".join(["keys:", *lines])


def _report(message: str, error: BaseException, code: int) -> int:
    print(f"smfg: {message}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
    return code
