"""A job's game and solver, at the step where its folder's checkpoint left them."""

from dataclasses import replace
from pathlib import Path

import torch

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.preparation import with_solver
from stackelberg_mfg.runs.job import Job
from stackelberg_mfg.runs.jobs.machine import cores, useful_threads
from stackelberg_mfg.storage.checkpoint import CHECKPOINT, read_checkpoint
from stackelberg_mfg.storage.targets import import_game


def prepare_job(job: Job, folder: Path) -> BaseGame:
    """Also sets torch's threads for the job. The caller has established that the job's code is trusted."""
    available = min(torch.get_num_threads(), cores())
    torch.set_num_threads(job.threads or 1)
    prepared = _restore(job, folder)
    useful = useful_threads(prepared.solver.settings, prepared.state_dim, job.shards, available)
    torch.set_num_threads(job.threads or useful)
    return prepared


def _restore(job: Job, folder: Path) -> BaseGame:
    prepared = with_solver(import_game(job.target)(**job.parameters), job.settings)
    if (folder / CHECKPOINT).exists():
        checkpoint = read_checkpoint(folder)
        mismatch = InputError(
            f"{folder / CHECKPOINT} does not belong to the job beside it: the job, the game's code or the "
            "library has changed since. Move the checkpoint away to train from the first step."
        )
        expected = (
            prepared.parameter_values(),
            replace(prepared.solver.settings, accelerator=checkpoint.settings.accelerator),
        )
        if (checkpoint.parameters, checkpoint.settings) != expected:
            raise mismatch
        try:
            prepared.solver.load_state_dict(checkpoint.solver_state)
        except (KeyError, RuntimeError) as error:
            raise mismatch from error
    return prepared
