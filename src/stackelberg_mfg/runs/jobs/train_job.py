"""Train one job, certify it and write its results."""

from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path

import torch
from pytorch_lightning import Callback

from stackelberg_mfg.api import fit
from stackelberg_mfg.attempts import attempt, concluded
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.reporting.figures import png_bytes
from stackelberg_mfg.reporting.notices import job_notices
from stackelberg_mfg.reporting.progress import advance, announce, progress_bar
from stackelberg_mfg.reporting.wandb_run import wandb_run
from stackelberg_mfg.runs.job import Job
from stackelberg_mfg.runs.jobs import signals
from stackelberg_mfg.runs.jobs.callbacks import Checkpoints
from stackelberg_mfg.runs.jobs.machine import fitted
from stackelberg_mfg.runs.jobs.restore import prepare_job
from stackelberg_mfg.runs.jobs.shards import process_group
from stackelberg_mfg.runs.terminal import tell
from stackelberg_mfg.solution import Solution
from stackelberg_mfg.storage.checkpoint import CHECKPOINT
from stackelberg_mfg.storage.files import write_bytes
from stackelberg_mfg.storage.run_folder import ERROR_LOG, FIGURE, SUMMARY, write_progress, write_results
from stackelberg_mfg.trainer import EachRow


def train_job(job: Job, folder: Path, show_progress: bool) -> None:
    job, cuts = fitted(job, torch.cuda.is_available()) if (folder / CHECKPOINT).exists() else (job, [])
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        with process_group(job, folder):
            prepared = prepare_job(job, folder)
            solver = prepared.solver
            (folder / SUMMARY).unlink(missing_ok=True)
            if not (folder / CHECKPOINT).exists():
                write_progress(folder, prepared)
            signals.check()

            callbacks: list[Callback] = []
            logger = None
            if job.wandb is not None:
                config = {"model": job.model, **prepared.parameter_values(), **asdict(solver.settings)}
                logger = stack.enter_context(wandb_run(config, folder, **job.wandb))
                callbacks.append(EachRow(logger.log_step))
            bar = stack.enter_context(
                progress_bar(job.model, solver.step, solver.planned_steps, show_progress)
            )
            callbacks += [EachRow(partial(advance, bar)), Checkpoints(folder, job.checkpoint_seconds)]

            def train(game: BaseGame) -> None:
                fit(game, callbacks)
                write_progress(folder, game)

            divergence = attempt(prepared, train)

        while True:
            announce(bar, "certifying")
            with signals.at_once():
                solution = concluded(prepared, divergence)
            if isinstance(solution, Solution):
                break
            prepared = solution
            tell(prepared.solver.earlier[-1])
            write_progress(folder, prepared)
            divergence = attempt(prepared, train)
        summary = solution.summary()
        write_overview(folder, solution)
        machine = {"threads": torch.get_num_threads(), "shards": job.shards}
        notices = job_notices(job.overrides, summary) + cuts
        write_results(folder, solution, model=job.model, notices=notices, **machine)
        (folder / ERROR_LOG).unlink(missing_ok=True)
        bar.close()
        if logger is not None:
            logger.log_solution(solution, folder)


def write_overview(folder: Path, solution: Solution) -> None:
    write_bytes(folder / FIGURE, png_bytes(solution.plot()))
