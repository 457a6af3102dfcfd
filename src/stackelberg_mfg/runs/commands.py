"""The commands that need Hydra: train and resume. Each returns its exit code."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import yaml
from hydra.types import RunMode
from omegaconf import OmegaConf

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.runs.config.composer import compose, config_loader
from stackelberg_mfg.runs.config.keys import MACHINE_KEYS, job_from_config
from stackelberg_mfg.runs.config.overrides import parse_overrides, refuse_sweeps
from stackelberg_mfg.runs.jobs import signals
from stackelberg_mfg.runs.jobs.job import Job
from stackelberg_mfg.runs.jobs.single import continue_run, start_run
from stackelberg_mfg.runs.sweeps.launch import launcher_name
from stackelberg_mfg.runs.sweeps.search import start_search
from stackelberg_mfg.runs.sweeps.sweep import continue_sweep, start_sweep
from stackelberg_mfg.storage.run_folder import JOB, SUMMARY, SWEEP


@signals.watching()
def train(typed: Sequence[str], multirun: bool, config_dir: str | None, show: str | None) -> int:
    loader = config_loader(config_dir)
    overrides = parse_overrides(typed, loader)
    config = compose(loader, overrides)
    if show is not None:
        refuse_sweeps(overrides)
        print(_as_yaml(job_from_config(config)) if show == "job" else OmegaConf.to_yaml(config.hydra), end="")
        return 0
    if multirun or config.hydra.mode == RunMode.MULTIRUN:
        if config.hydra.sweeper._target_.endswith(".BasicSweeper"):
            return start_sweep(loader, config, overrides)
        return start_search(loader, config)
    refuse_sweeps(overrides)
    if config.hydra.sweeper.get("params") or launcher_name(config) != "Basic":
        raise InputError("A launcher and hydra.sweeper.params are for sweeps. Add -m.")
    start_run(config)
    return 0


@signals.watching()
def resume(folder: Path, typed: Sequence[str], trust: bool) -> int:
    """The launcher comes from the command line alone, because a launcher's config can hold shell commands."""
    overrides = parse_overrides(typed)
    is_sweep = (folder / SWEEP).is_file()
    for override in overrides:
        if not is_sweep or not override.key_or_group.startswith(("hydra/launcher", "hydra.launcher.")):
            raise InputError(
                f"{override.key_or_group} cannot be set: a run continues with the settings it started with. "
                "Only a sweep's launcher can be chosen."
            )
    if is_sweep:
        return continue_sweep(folder, compose(config_loader(), overrides), trust)
    if not (folder / JOB).is_file() and not (folder / SUMMARY).is_file():
        raise InputError(f"{folder} holds no run and no sweep: it has neither {JOB} nor {SWEEP}.")
    continue_run(folder, trust)
    return 0


def _as_yaml(job: Job) -> str:
    keys = {"_target_": job.target, **job.parameters, **asdict(job.settings)}
    keys |= {key: getattr(job, key) for key in MACHINE_KEYS}
    keys |= {"logger": "csv"} if job.wandb is None else {"logger": "wandb", "wandb": job.wandb}
    return yaml.safe_dump(keys, sort_keys=False, allow_unicode=True)
