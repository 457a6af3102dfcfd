"""The commands that need Hydra: train and resume. Each returns its exit code."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import yaml
from hydra.core.override_parser.types import Override
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.runs.config.composer import Composer
from stackelberg_mfg.runs.config.hydra_keys import is_grid_sweeper, unused_hydra_keys
from stackelberg_mfg.runs.config.keys import MACHINE_KEYS, job_from_config
from stackelberg_mfg.runs.config.overrides import override_values, parse_overrides, refuse_sweeps
from stackelberg_mfg.runs.config.sources import with_paths
from stackelberg_mfg.runs.job import Job
from stackelberg_mfg.runs.jobs import signals
from stackelberg_mfg.runs.jobs.folders import change_machine
from stackelberg_mfg.runs.jobs.single_run import continue_run, start_run
from stackelberg_mfg.runs.sweeps.launch import launcher_name
from stackelberg_mfg.runs.sweeps.plan import plan_sweep
from stackelberg_mfg.runs.sweeps.sweep import continue_sweep, start_sweep
from stackelberg_mfg.runs.sweeps.sweeper_plugin import run_sweeper
from stackelberg_mfg.runs.terminal import tell
from stackelberg_mfg.storage.run_folder import JOB, SUMMARY, SWEEP

_RESUME_KEYS = (*MACHINE_KEYS, "accelerator")


@signals.watching()
def train(typed: Sequence[str], multirun: bool, config_dir: str | None, show: str | None) -> int:
    composer = Composer(config_dir)
    overrides = parse_overrides(typed, composer.loader)
    config = composer.compose(overrides)
    is_sweep = multirun or config.hydra.mode == RunMode.MULTIRUN
    is_grid = is_sweep and is_grid_sweeper(config)
    if not is_sweep:
        refuse_sweeps(overrides)
    if show is not None:
        _show(show, composer, config, overrides, is_grid)
        return 0
    if not is_sweep and (config.hydra.sweeper.get("params") or launcher_name(config) != "Basic"):
        raise InputError("A launcher and hydra.sweeper.params are for sweeps. Add -m.")
    for notice in unused_hydra_keys(config, is_sweep):
        tell(notice)
    if is_sweep:
        return (start_sweep if is_grid else run_sweeper)(composer, config, overrides)
    start_run(config)
    return 0


@signals.watching()
def resume(folder: Path, typed: Sequence[str], trust: bool) -> int:
    """The launcher comes from the command line alone, because a launcher's config can hold shell commands."""
    overrides = parse_overrides(typed)
    refuse_sweeps(overrides)
    is_sweep = (folder / SWEEP).is_file()
    for key in (override.key_or_group for override in overrides):
        if key not in _RESUME_KEYS and not (
            is_sweep and key.startswith(("hydra/launcher", "hydra.launcher."))
        ):
            raise InputError(
                f"{key} cannot be set: a run continues with the settings it started with. Only "
                f"{', '.join(_RESUME_KEYS)} and a sweep's launcher can be chosen."
            )
    machine = override_values([str(override.input_line) for override in overrides])
    if is_sweep:
        return continue_sweep(folder, Composer().compose(overrides), trust, machine)
    if not (folder / JOB).is_file() and not (folder / SUMMARY).is_file():
        raise InputError(f"{folder} holds no run and no sweep: it has neither {JOB} nor {SWEEP}.")
    change_machine(folder, machine)
    continue_run(folder, trust)
    return 0


def _show(
    part: str, composer: Composer, config: DictConfig, overrides: Sequence[Override], is_grid: bool
) -> None:
    if part != "job":
        own = config.hydra if part == "hydra" else OmegaConf.masked_copy(config, "hydra")
        print(with_paths(OmegaConf.to_yaml(own)), end="")
    if part != "hydra":
        jobs = plan_sweep(composer, config, overrides)[0].values() if is_grid else [job_from_config(config)]
        print("---\n".join(map(_as_yaml, jobs)), end="")


def _as_yaml(job: Job) -> str:
    keys = {"_target_": job.target, **job.parameters, **asdict(job.settings)}
    keys |= {key: getattr(job, key) for key in MACHINE_KEYS}
    keys |= {"logger": "csv"} if job.wandb is None else {"logger": "wandb", "wandb": job.wandb}
    return yaml.safe_dump(keys, sort_keys=False, allow_unicode=True)
