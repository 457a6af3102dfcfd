"""Expand a sweep into jobs, and check them all before the first one runs. sweep.json stores the plan."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Override
from omegaconf import DictConfig

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.runs.config.composer import Composer, as_written, config_errors, resolved_keys
from stackelberg_mfg.runs.config.keys import job_from_config
from stackelberg_mfg.runs.config.overrides import as_typed, parse_overrides
from stackelberg_mfg.runs.job import Job
from stackelberg_mfg.runs.jobs import signals
from stackelberg_mfg.runs.paths import user_path
from stackelberg_mfg.runs.terminal import tell
from stackelberg_mfg.storage.files import read_json, write_json
from stackelberg_mfg.storage.run_folder import SWEEP

# Each job under the name of its folder, which lies below the sweep's.
Plan = dict[str, Job]
_INSIDE = 1e-6


def search_space(composer: Composer, master: DictConfig, overrides: Sequence[Override]) -> list[Override]:
    """hydra.sweeper.params and the command line together, with each key once. The command line wins."""
    with config_errors():
        listed = [f"{key}={value}" for key, value in (master.hydra.sweeper.get("params") or {}).items()]
    given = [*parse_overrides(listed, composer.loader), *overrides]
    return list({override.key_or_group: override for override in given}.values())


def plan_sweep(
    composer: Composer, master: DictConfig, overrides: Sequence[Override]
) -> tuple[Plan, DictConfig]:
    """The jobs of a grid, and the config whose launcher and folder they all agree on."""
    space = search_space(composer, master, overrides)
    for override in space:
        if override.is_interval_sweep():
            raise InputError(
                f"{as_typed(override)} is no list of values. It needs a sweeper, such as Optuna's."
            )
    plan: Plan = {}
    first, homes = None, []
    for number, combination in enumerate(product(*map(_choices, space))):
        signals.check()
        with _naming(combination):
            config = composer.compose(combination)
            first = first or config
            _require_agreement(config, first, master)
            config.hydra.job.num = number
            config.hydra.job.id = str(number)
            job = job_from_config(config)
            with config_errors():
                name = _inside(str(config.hydra.sweep.subdir))
                homes.append(str(config.hydra.sweep.dir))
        if name in plan:
            raise InputError(f"hydra.sweep.subdir gives two jobs the same folder, {name}.")
        plan[name] = job
    if first is None:
        raise InputError("The sweep has no jobs: one of its ranges is empty.")
    if len(set(homes)) > 1:
        tell(
            f"A sweep has one folder, so all jobs go below {homes[0]}. To part them, vary hydra.sweep.subdir."
        )
    resolved_keys(first)  # So that `${hydra:…}` in the folder's name refers to this config.
    return plan, first


def check_search_space(composer: Composer, overrides: Sequence[Override], space: Sequence[Override]) -> None:
    """A sweeper's trials are not known yet, so each key is tried at its first and last value."""
    hydras = [override for override in overrides if override.is_hydra_override()]
    choices = [_choices(override) for override in space]
    if not all(choices):
        raise InputError("The sweep has no jobs: one of its ranges is empty.")
    for end in (0, -1):
        corner = [values[end] for values in choices]
        with _naming(corner):
            config = composer.compose([*hydras, *corner])
            config.hydra.job.num, config.hydra.job.id = 0, "0"
            job_from_config(config)


def _choices(override: Override) -> list[Override]:
    """An override for each listed value, or for two points just inside an interval's ends."""
    if not override.is_sweep_override():
        return [override]
    if override.is_interval_sweep():
        sweep: Any = override.value()
        inner = sweep.start + (sweep.end - sweep.start) * _INSIDE
        values = [str(type(sweep.start)(value)) for value in (inner, sweep.start + sweep.end - inner)]
    else:
        values = list(override.sweep_string_iterator())
    return parse_overrides([f"{override.key_or_group}={value}" for value in values])


@contextmanager
def _naming(overrides: Sequence[Override]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        typed = " ".join(as_typed(override) for override in overrides if not override.is_hydra_override())
        raise InputError(f"{error} (In the job `{typed}`. Nothing was run.)") from None


def in_group(job: Job, folder: Path) -> Job:
    """`job` with the sweep's folder as its W&B group, unless it names one."""
    if job.wandb is None or job.wandb["group"] is not None:
        return job
    return replace(job, wandb={**job.wandb, "group": "/".join(folder.resolve().parts[-2:])})


def write_plan(folder: Path, plan: Plan) -> None:
    write_json(folder / SWEEP, {"jobs": {name: asdict(in_group(job, folder)) for name, job in plan.items()}})


def read_plan(folder: Path) -> Plan:
    jobs = read_json(folder / SWEEP).get("jobs")
    if not isinstance(jobs, dict):
        raise InputError(f"{folder / SWEEP} is damaged: it lists no jobs.")
    return {_inside(name): Job.from_stored(job, folder / SWEEP) for name, job in jobs.items()}


def _inside(name: str) -> str:
    path = user_path(name)
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise InputError(f"A job's folder must lie below the sweep's, got {name!r}.")
    return name


def _require_agreement(config: DictConfig, first: DictConfig, master: DictConfig) -> None:
    """Hydra would ignore what a swept experiment file says about launching and sweeping."""
    for key, other in (("launcher", first), ("sweep", first), ("sweeper", master)):
        if as_written(config.hydra[key]) != as_written(other.hydra[key]):
            raise InputError(
                f"The swept files set hydra.{key}, which must be the same for a whole sweep. Set it on the "
                "command line, or run one experiment at a time."
            )
