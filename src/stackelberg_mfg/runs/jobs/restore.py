"""A job's game and solver, at the step where its folder's checkpoint left them."""

from dataclasses import replace
from pathlib import Path

import torch

from stackelberg_mfg.checks.review import changed_equations
from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.restoring import restore_game, start_or_resume
from stackelberg_mfg.runs.job import Job
from stackelberg_mfg.runs.jobs.machine import cores, useful_threads
from stackelberg_mfg.storage.checkpoint import read_checkpoint
from stackelberg_mfg.storage.targets import import_game, no_training


def prepare_job(job: Job, folder: Path) -> BaseGame:
    """Also sets torch's threads for the job. The caller has established that the job's code is trusted."""
    available = min(torch.get_num_threads(), cores())
    torch.set_num_threads(job.threads or 1)
    settings = replace(job.settings, accelerator="cpu") if job.shards > 1 else job.settings
    prepared = start_or_resume(folder, job.target, job.parameters, settings)
    torch.set_num_threads(job.threads or useful_threads(_bytes_per_date(prepared), job.shards, available))
    return prepared


def edited_equations(job: Job, folder: Path) -> list[str]:
    """The equations of a trusted job's game that are no longer those of its checkpoint."""
    try:
        checkpoint = read_checkpoint(folder)
    except InputError:
        return []
    with no_training():
        game = restore_game(checkpoint, import_game(job.target))
    return list(changed_equations(checkpoint.fingerprint, game)) if checkpoint.fingerprint else []


def _bytes_per_date(prepared: BaseGame) -> float:
    settings = prepared.solver.settings
    if settings.N is None:
        return 0.0
    size = Size(settings.N or 1, settings.populations or 1)
    return prepared.engine().sizing().step_bytes(settings, size) / prepared.time_steps
