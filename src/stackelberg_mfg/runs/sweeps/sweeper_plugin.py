"""Sweeps whose jobs are chosen as they go, by a Hydra sweeper plugin such as Optuna's."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from hydra.core.config_loader import ConfigLoader
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from omegaconf import DictConfig, OmegaConf, open_dict

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.runs.config.composer import Composer, as_written, config_errors, resolved_keys
from stackelberg_mfg.runs.config.keys import job_from_config
from stackelberg_mfg.runs.config.overrides import parse_overrides
from stackelberg_mfg.runs.jobs import signals
from stackelberg_mfg.runs.jobs.execute import describe, execute
from stackelberg_mfg.runs.jobs.folders import claim_folder, place_job
from stackelberg_mfg.runs.private_apis import hydra_context
from stackelberg_mfg.runs.sweeps.launch import launcher_session, threads_per_job
from stackelberg_mfg.runs.sweeps.plan import check_search_space, in_group, search_space, write_plan
from stackelberg_mfg.runs.sweeps.sweep import print_report
from stackelberg_mfg.runs.terminal import tell
from stackelberg_mfg.storage.run_folder import JOB, finished_summary


def run_sweeper(composer: Composer, config: DictConfig, overrides: Sequence[Override]) -> int:
    space = [
        override for override in search_space(composer, config, overrides) if not override.is_hydra_override()
    ]
    check_search_space(composer, overrides, space)
    worst = _worst_objective(config)
    folder, _ = claim_folder(config, "sweep", str(config.hydra.overrides), lambda new: write_plan(new, {}))
    config.hydra.sweep.dir = str(folder.absolute()).replace("${", "\\${")
    # The sweeper gets each key once, under one spelling. Given two, it would report one and run the other.
    if config.hydra.sweeper.get("params"):
        config.hydra.sweeper.params = {}
    with config_errors():
        sweeper = Plugins.instance().instantiate_sweeper(
            hydra_context=hydra_context(cast(ConfigLoader, _TrialConfigs(composer)), config),
            task_function=_Objective(folder, threads_per_job(config), worst),
            config=config,
        )
    with launcher_session(config):
        sweeper.sweep([str(override.input_line).lstrip("+") for override in space])
    print_report(folder)
    summaries = {path.parent: finished_summary(path.parent) for path in folder.rglob(JOB)}
    costs = {
        path: summary["principal_cost"]
        for path, summary in summaries.items()
        if summary and summary["status"] == "converged"
    }
    if costs:
        print(f"Best trial: {(min if worst > 0 else max)(costs, key=costs.__getitem__)}")
    else:
        tell("No trial converged, so the sweeper's best parameters mean nothing.")
    return 0 if all(summaries.values()) else 1


def _worst_objective(config: DictConfig) -> float:
    direction = config.hydra.sweeper.get("direction", "minimize")
    if OmegaConf.is_list(direction):
        if len(direction) != 1:
            raise InputError(
                "There is one objective, the principal's cost. Give one hydra.sweeper.direction."
            )
        (direction,) = direction
    if getattr(direction, "name", direction) != "maximize":
        return math.inf
    tell("The objective is the principal's cost, so direction=maximize looks for her worst case.")
    return -math.inf


@dataclass
class _TrialConfigs:
    """Stands in for Hydra's loader, so that a trial's values are read like those of a command line."""

    composer: Composer

    def load_sweep_config(self, master_config: DictConfig, sweep_overrides: list[str]) -> DictConfig:
        trial = parse_overrides(sweep_overrides)
        keys = [override.key_or_group for override in trial]
        if twice := [key for key in keys if keys.count(key) > 1]:
            raise InputError(f"The search sets {twice[0]} twice, under two spellings. Keep one.")
        config = self.composer.compose(
            [*parse_overrides(as_written(master_config.hydra.overrides.hydra)), *trial]
        )
        config.hydra.sweep.dir = master_config.hydra.sweep.dir.replace("${", "\\${")
        config.hydra.job.chdir = False
        resolved_keys(config)  # The config keeps the time it read, wherever the trial then runs.
        return config


@dataclass
class _Objective:
    folder: Path
    threads: int | None
    worst: float

    def __call__(self, config: Any) -> float:
        """The principal's cost. Without a certificate a cost may be false, so it counts as the worst."""
        with open_dict(config):
            config.hydra = HydraConfig.get()
        job_folder = Path(config.hydra.runtime.output_dir)
        try:
            place_job(in_group(job_from_config(config), self.folder), job_folder)
        except InputError as error:
            raise InputError(f"{error} (In the trial {job_folder}. The search has stopped.)") from None
        try:
            with signals.watching():
                summary = execute(job_folder, True, self.threads, show_progress=self.threads is None)
        except Exception as error:
            print(f"{job_folder} failed: {describe(error)}", file=sys.stderr)
            return self.worst
        return float(summary["principal_cost"]) if summary["status"] == "converged" else self.worst
