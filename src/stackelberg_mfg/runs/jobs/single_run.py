"""One run: `smfg train`, `smfg resume`, and the same from Python."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.utils import env_override
from omegaconf import DictConfig

from stackelberg_mfg.errors import DivergenceError, InputError
from stackelberg_mfg.runs.config.keys import job_for, job_from_config
from stackelberg_mfg.runs.job import Job
from stackelberg_mfg.runs.jobs import signals
from stackelberg_mfg.runs.jobs.execute import execute
from stackelberg_mfg.runs.jobs.folders import claim_folder, place_job, release_folder
from stackelberg_mfg.runs.terminal import closing_summary, resume_command
from stackelberg_mfg.storage.checkpoint import CHECKPOINT
from stackelberg_mfg.storage.files import WriteError, read_json
from stackelberg_mfg.storage.run_folder import SUMMARY
from stackelberg_mfg.storage.targets import BUILT_IN


def start_run(config: DictConfig) -> None:
    job = job_from_config(config)
    folder, is_new = claim_folder(config, "run", repr(job), job.write)
    if not is_new:
        place_job(job, folder)
    try:
        with env_override(config.hydra.job.env_set):
            continue_run(folder, trust=True)
    except InputError as error:
        if is_new and not isinstance(error, WriteError) and not (folder / CHECKPOINT).exists():
            release_folder(folder)
        raise


def continue_run(folder: Path, trust: bool) -> None:
    try:
        summary = execute(folder, trust)
    except (signals.Interrupted, WriteError) as error:
        command = resume_command(folder, Job.read(folder).target not in BUILT_IN)
        error.add_note(f"Continue with: {command}")
        raise
    except InputError as error:
        if (folder / CHECKPOINT).exists():
            error.add_note(
                f"The checkpoint in {folder} is unchanged. It continues only with its own settings."
            )
        raise
    except DivergenceError as error:
        error.add_note(f"The last good checkpoint is in {folder}.")
        raise
    print(closing_summary(summary, folder))


def run_overrides(overrides: Sequence[str], folder: Path) -> dict[str, Any]:
    """Run `smfg train <overrides>` into `folder`, and return the content of summary.json.

    If the folder holds the same job, that is continued or, when finished, only read. A run that diverges
    returns its summary with the status `failed`. Bad input raises `InputError`, and a signal `Interrupted`.
    """
    place_job(job_for(overrides), folder)
    try:
        return execute(folder, trust=True)
    except DivergenceError:
        return read_json(folder / SUMMARY)
