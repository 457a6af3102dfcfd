"""Run a sweep's unfinished jobs, and end with its table and report."""

import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Override
from omegaconf import DictConfig
from tqdm import tqdm

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.runs.config.composer import Composer
from stackelberg_mfg.runs.jobs import signals
from stackelberg_mfg.runs.jobs.execute import describe
from stackelberg_mfg.runs.jobs.folders import change_machine, claim_folder, refuse_used
from stackelberg_mfg.runs.jobs.lock import locked
from stackelberg_mfg.runs.sweeps.launch import (
    STOP_FILE,
    launch,
    launcher_name,
    launcher_session,
    threads_per_job,
)
from stackelberg_mfg.runs.sweeps.plan import Plan, plan_sweep, read_plan, write_plan
from stackelberg_mfg.runs.terminal import job_line, resume_command
from stackelberg_mfg.storage.files import read_json
from stackelberg_mfg.storage.run_folder import ERROR_LOG, JOB, SUMMARY, finished_summary
from stackelberg_mfg.storage.targets import BUILT_IN, class_name


def start_sweep(composer: Composer, master: DictConfig, overrides: Sequence[Override]) -> int:
    plan, config = plan_sweep(composer, master, overrides)
    _refuse_shards(plan, config)

    def write(folder: Path) -> None:
        for name in plan:
            refuse_used(folder / name, "hydra.sweep.dir")
        write_plan(folder, plan)

    folder, is_new = claim_folder(config, "sweep", repr(plan), write)
    if not is_new:
        stored = read_plan(folder)
        if stored.keys() != plan.keys() or not all(plan[name].same_result(stored[name]) for name in plan):
            refuse_used(folder, "hydra.sweep.dir")
    return continue_sweep(folder, config, trust=True, machine={})


def continue_sweep(folder: Path, config: DictConfig, trust: bool, machine: Mapping[str, Any]) -> int:
    """Returns the exit code: 0 if every job finished, whether or not it converged."""
    plan = read_plan(folder)
    command = resume_command(folder, any(job.target not in BUILT_IN for job in plan.values()))
    with locked(folder):
        waiting = {
            name: job.on_machine(machine) for name, job in plan.items() if not _is_finished(folder / name)
        }
        _refuse_shards(waiting, config)
        for job in waiting.values():
            job.require_trust(trust)
        _refuse_edited_games(folder, plan, {job.target for job in waiting.values()} - set(BUILT_IN))
        for name, job in waiting.items():
            if not (folder / name / JOB).exists():
                job.write(folder / name)
            change_machine(folder / name, machine)
        print(f"{len(waiting)} of {len(plan)} jobs to run in {folder}", file=sys.stderr)
        try:
            errors = _run(folder, waiting, config, trust) if waiting else {}
        except signals.Interrupted as interrupted:
            interrupted.add_note(f"Continue with: {command}")
            raise
    print_report(folder)
    unfinished = [name for name in plan if not _is_finished(folder / name)]
    for name in unfinished:
        log = folder / name / ERROR_LOG
        where = f" Traceback: {log}" if log.exists() else ""
        print(f"{_label(name, plan)} failed: {errors.get(name, 'it was stopped.')}{where}", file=sys.stderr)
    if unfinished:
        print(f"{len(unfinished)} of {len(plan)} jobs failed. To try them again: {command}", file=sys.stderr)
    return 1 if unfinished else 0


def print_report(folder: Path) -> None:
    from stackelberg_mfg.reporting.sweep import build_report

    print(build_report(folder))
    print(f"Report: {folder / 'report.html'}")


def _run(folder: Path, jobs: Plan, config: DictConfig, trust: bool) -> dict[str, str]:
    (folder / STOP_FILE).unlink(missing_ok=True)
    signals.use_stop_file(folder / STOP_FILE)
    threads = max(job.threads or threads_per_job(config) or 1 for job in jobs.values())
    try:
        with launcher_session(config), _announcing(folder, jobs):
            errors = launch(config, folder, list(jobs), trust, threads)
    except InputError:
        raise
    except Exception as error:
        # The launcher could not start. The jobs that did finish are still reported.
        errors = dict.fromkeys(jobs, f"the launcher stopped. {describe(error).splitlines()[0]}")
    signals.check()
    return errors


@contextmanager
def _announcing(folder: Path, jobs: Plan) -> Iterator[None]:
    """Print a line as each job ends. Workers may be on other machines, so their summaries are watched."""

    def stamp(name: str) -> int | None:
        with suppress(OSError):
            return (folder / name / SUMMARY).stat().st_mtime_ns
        return None

    def watch() -> None:
        last_look = False
        while before and not last_look:
            last_look = done.wait(0.5)
            for name in [name for name in before if stamp(name) not in (None, before[name])]:
                del before[name]
                with suppress(InputError):
                    line = job_line(_label(name, jobs), read_json(folder / name / SUMMARY))
                    tqdm.write(f"[{len(jobs) - len(before)}/{len(jobs)}] {line}", file=sys.stderr)

    before = {name: stamp(name) for name in jobs}
    done = threading.Event()
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def _label(name: str, plan: Plan) -> str:
    jobs = plan.values()
    own = plan[name].overrides
    swept = [
        f"{key}={value}" for key, value in own.items() if any(j.overrides.get(key) != value for j in jobs)
    ]
    return f"job {name} ({' '.join(swept)})" if swept else f"job {name}"


def _is_finished(folder: Path) -> bool:
    # A damaged summary fails its own job, with the reason, and not the whole sweep.
    with suppress(InputError):
        return finished_summary(folder) is not None
    return False


def _refuse_edited_games(folder: Path, plan: Plan, targets: set[str]) -> None:
    """A job without a checkpoint cannot notice an edit, and would put another game into the table."""
    finished = {job.target: name for name, job in plan.items() if _is_finished(folder / name)}
    for target in targets & finished.keys():
        from stackelberg_mfg.runs.jobs.restore import edited_equations

        name = finished[target]
        if changed := edited_equations(plan[name], folder / name):
            raise InputError(
                f"The equations of {class_name(target)} have changed since job {name} finished, in: "
                f"{', '.join(changed)}. Undo the edit, or sweep the new game in another folder."
            )


def _refuse_shards(plan: Plan, config: DictConfig) -> None:
    if launcher_name(config) != "Basic" and any(job.shards > 1 for job in plan.values()):
        raise InputError("shards and a parallel launcher would compete for the same cores. Use one of them.")
