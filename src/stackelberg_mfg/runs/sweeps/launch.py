"""Hand job folders to one of Hydra's launchers. A worker needs only the folder, not the config files."""

import copy
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from hydra._internal.callbacks import Callbacks
from hydra.core.config_loader import ConfigLoader
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig, open_dict

from stackelberg_mfg.runs.config.composer import config_errors
from stackelberg_mfg.runs.jobs import signals
from stackelberg_mfg.runs.jobs.execute import describe, execute
from stackelberg_mfg.runs.sweeps.ray_session import ray_session

STOP_FILE = ".stop"


def launcher_name(config: DictConfig) -> str:
    """Basic, Joblib, Ray, Local or Slurm, for the launchers we know."""
    return str(config.hydra.launcher._target_).rpartition(".")[2].removesuffix("Launcher")


def engine(config: DictConfig) -> AbstractContextManager[None]:
    """Whatever must be running before jobs can be launched."""
    return ray_session(config.hydra.launcher.ray.init) if launcher_name(config) == "Ray" else nullcontext()


def threads_per_job(config: DictConfig) -> int | None:
    """As many threads as the launcher gives a job cores. A serial sweep leaves the choice to torch."""
    launcher = config.hydra.launcher
    if launcher_name(config) == "Basic":
        return None
    cores = launcher.ray.remote.get("num_cpus") if "ray" in launcher else launcher.get("cpus_per_task")
    return max(1, int(cores or 1))


def launch(
    config: DictConfig, folder: Path, names: Sequence[str], trust: bool, threads: int
) -> dict[str, str]:
    """Run the jobs in the folders `names`, each with up to `threads` threads. Returns their errors."""
    config = copy.deepcopy(config)
    config.hydra.sweep.dir = str(folder.absolute()).replace("${", "\\${")
    config.hydra.sweep.subdir = "."
    config.hydra.output_subdir = None
    config.hydra.job.chdir = False
    slots = max(1, _cores() // threads)
    if launcher_name(config) == "Joblib":
        config.hydra.launcher.batch_size = "1"
        if config.hydra.launcher.n_jobs == -1:
            config.hydra.launcher.n_jobs = slots
    task = _Task(folder.absolute(), list(names), trust, threads_per_job(config))
    with config_errors():
        context = HydraContext(cast(ConfigLoader, _NumberedConfigs()), Callbacks(config))
        launcher = Plugins.instance().instantiate_launcher(context, task, config)
    # submitit's local executor would start every job at once.
    batch = slots if launcher_name(config) == "Local" else len(names)
    errors: dict[str, str | None] = {}
    for start in range(0, len(names), batch):
        signals.check()
        numbers = range(start, min(start + batch, len(names)))
        results = launcher.launch([[str(number)] for number in numbers], initial_job_idx=start)
        errors |= {
            names[number]: result.return_value for number, result in zip(numbers, results, strict=True)
        }
    return {name: error for name, error in errors.items() if error is not None}


class _NumberedConfigs:
    """Stands in for Hydra's loader, which would compose every job again from files that may have changed."""

    def load_sweep_config(self, master: DictConfig, overrides: list[str]) -> DictConfig:
        config = copy.deepcopy(master)
        with open_dict(config):
            config._number_ = int(overrides[0])
        return config


@dataclass
class _Task:
    folder: Path
    names: list[str]
    trust: bool
    threads: int | None

    def __call__(self, config: Any) -> str | None:
        name = self.names[config._number_]
        # The driver has the signal too, and ends the sweep once every worker is back.
        with suppress(signals.Interrupted), signals.watching():
            signals.use_stop_file(self.folder / STOP_FILE)
            try:
                signals.check()
                execute(self.folder / name, self.trust, self.threads, show_progress=self.threads is None)
            except Exception as error:
                return describe(error)
        return None


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
