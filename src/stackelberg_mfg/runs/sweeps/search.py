"""Sweeps whose jobs are chosen as they go, by a Hydra sweeper plugin such as Optuna's."""

import math
import sys
from dataclasses import dataclass
from pathlib import Path

from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig, open_dict

from stackelberg_mfg.runs.config.composer import config_errors
from stackelberg_mfg.runs.config.keys import job_from_config
from stackelberg_mfg.runs.jobs import signals
from stackelberg_mfg.runs.jobs.api import place_job
from stackelberg_mfg.runs.jobs.execute import describe, execute
from stackelberg_mfg.runs.jobs.folders import claim_folder
from stackelberg_mfg.runs.sweeps.launch import engine, threads_per_job
from stackelberg_mfg.runs.sweeps.plan import in_group, write_plan
from stackelberg_mfg.runs.sweeps.sweep import print_report
from stackelberg_mfg.storage.run_folder import JOB, finished_summary


def start_search(loader: ConfigLoaderImpl, config: DictConfig) -> int:
    job_from_config(config)
    folder, _ = claim_folder(config, "sweep", str(config.hydra.overrides), lambda new: write_plan(new, {}))
    # Each job is composed anew from the overrides, so the folder must be among them.
    quoted = str(folder.absolute()).replace("'", "\\'")
    config.hydra.sweep.dir = str(folder.absolute())
    config.hydra.overrides.hydra.append(f"hydra.sweep.dir='{quoted}'")
    with config_errors():
        sweeper = Plugins.instance().instantiate_sweeper(
            hydra_context=HydraContext(loader, Callbacks(config)),
            task_function=_Objective(folder, threads_per_job(config)),
            config=config,
        )
    with engine(config):
        sweeper.sweep(list(config.hydra.overrides.task))
    print_report(folder)
    return 0 if all(finished_summary(path.parent) for path in folder.rglob(JOB)) else 1


@dataclass
class _Objective:
    folder: Path
    threads: int | None

    def __call__(self, config: DictConfig) -> float:
        """The principal's cost. Without a certificate a low cost may be false, so it counts as infinite."""
        with open_dict(config):
            config.hydra = HydraConfig.get()
        job_folder = Path(config.hydra.runtime.output_dir)
        place_job(in_group(job_from_config(config), self.folder), job_folder)
        try:
            with signals.watching():
                summary = execute(job_folder, True, self.threads, show_progress=self.threads is None)
        except Exception as error:
            print(f"{job_folder} failed: {describe(error)}", file=sys.stderr)
            return math.inf
        return float(summary["principal_cost"]) if summary["status"] == "converged" else math.inf
