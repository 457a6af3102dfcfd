"""Hand job folders to one of Hydra's launchers. A worker needs only the folder, not the config files."""

import copy
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from hydra.core.config_loader import ConfigLoader
from hydra.core.plugins import Plugins
from omegaconf import DictConfig, open_dict

from stackelberg_mfg.runs.config.composer import config_errors
from stackelberg_mfg.runs.jobs import signals
from stackelberg_mfg.runs.jobs.execute import describe, execute
from stackelberg_mfg.runs.jobs.machine import cores
from stackelberg_mfg.runs.private_apis import hydra_context
from stackelberg_mfg.runs.sweeps.ray_session import ray_session

STOP_FILE = ".stop"


def launcher_name(config: DictConfig) -> str:
    """Basic, Joblib, Ray, Local or Slurm, for the launchers we know."""
    return str(config.hydra.launcher._target_).rpartition(".")[2].removesuffix("Launcher")


def launcher_session(config: DictConfig) -> AbstractContextManager[None]:
    """Whatever must be running before jobs can be launched."""
    return ray_session(config.hydra.launcher.ray.init) if launcher_name(config) == "Ray" else nullcontext()


def threads_per_job(config: DictConfig) -> int | None:
    """As many threads as the launcher gives a job cores. A serial sweep leaves the choice to each job."""
    launcher = config.hydra.launcher
    if launcher_name(config) == "Basic":
        return None
    given = launcher.ray.remote.get("num_cpus") if "ray" in launcher else launcher.get("cpus_per_task")
    return max(1, int(given or 1))


def launch(
    config: DictConfig, folder: Path, names: Sequence[str], trust: bool, threads: int
) -> dict[str, str]:
    """Run the jobs in the folders `names`, each with up to `threads` threads. Returns their errors."""
    config = copy.deepcopy(config)
    config.hydra.sweep.dir = str(folder.absolute()).replace("${", "\\${")
    config.hydra.sweep.subdir = "."
    config.hydra.output_subdir = None
    config.hydra.job.chdir = False
    slots = max(1, cores() // threads)
    if launcher_name(config) == "Joblib":
        config.hydra.launcher.batch_size = "1"
        if config.hydra.launcher.n_jobs == -1:
            config.hydra.launcher.n_jobs = slots
    task = _Task(folder.absolute(), list(names), trust, threads_per_job(config))
    with config_errors():
        context = hydra_context(cast(ConfigLoader, _NumberedConfigs()), config)
        launcher = Plugins.instance().instantiate_launcher(context, task, config)

    def run(numbers: Sequence[int]) -> dict[str, str]:
        """A launcher gives up all the jobs of one call when a single worker dies."""
        try:
            results = launcher.launch([[str(number)] for number in numbers], initial_job_idx=numbers[0])
        except Exception as error:
            return {names[number]: _lost_worker(error, launcher_name(config)) for number in numbers}
        errors = (result.return_value for result in results)
        return {names[number]: error for number, error in zip(numbers, errors, strict=True) if error}

    if launcher_name(config) == "Local":
        # A call for each job, also because this executor would start all its jobs at once.
        with ThreadPoolExecutor(slots) as pool:
            calls = pool.map(lambda number: {} if signals.pending() else run([number]), range(len(names)))
            return {name: error for errors in calls for name, error in errors.items()}
    signals.check()
    return run(range(len(names)))


def _lost_worker(error: Exception, launcher: str) -> str:
    queued = " SLURM may still be running the other jobs: see `squeue`." if launcher == "Slurm" else ""
    return f"a worker died, or the launcher broke. {describe(error).splitlines()[0]}{queued}"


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
