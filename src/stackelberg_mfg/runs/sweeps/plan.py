"""Expand a sweep into jobs, and check them all before the first one runs. sweep.json stores the plan."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.runs.config.composer import compose, config_errors
from stackelberg_mfg.runs.config.keys import job_from_config
from stackelberg_mfg.runs.config.overrides import as_typed, parse_overrides
from stackelberg_mfg.runs.jobs import signals
from stackelberg_mfg.runs.jobs.job import Job
from stackelberg_mfg.storage.files import read_json, write_json
from stackelberg_mfg.storage.run_folder import SWEEP

# Each job under the name of its folder, which lies below the sweep's.
Plan = dict[str, Job]


def plan_sweep(
    loader: ConfigLoaderImpl, master: DictConfig, overrides: Sequence[Override]
) -> tuple[Plan, DictConfig]:
    """The jobs, and the config whose launcher and folder they all agree on."""
    listed = [f"{key}={value}" for key, value in (master.hydra.sweeper.params or {}).items()]
    with config_errors():
        (combinations,) = BasicSweeper.split_arguments([*parse_overrides(listed, loader), *overrides], None)
    plan: Plan = {}
    first = None
    for number, lines in enumerate(combinations):
        signals.check()
        parsed = OverridesParser.create().parse_overrides(list(lines))
        typed = [as_typed(override) for override in parsed if not override.is_hydra_override()]
        try:
            config = compose(loader, parsed)
            first = first or config
            _require_agreement(config, first, master)
            job = job_from_config(config)
            config.hydra.job.num = number
            config.hydra.job.id = str(number)
            config.hydra.job.override_dirname = ",".join(sorted(typed)).replace("/", "_")
            with config_errors():
                name = _inside(str(config.hydra.sweep.subdir))
        except InputError as error:
            raise InputError(f"{error} (In the job `{' '.join(typed)}`. Nothing was run.)") from None
        if name in plan:
            raise InputError(f"hydra.sweep.subdir gives two jobs the same folder, {name}.")
        plan[name] = job
    if first is None:
        raise InputError("The sweep has no jobs: one of its ranges is empty.")
    return plan, first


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
    path = Path(name)
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise InputError(f"A job's folder must lie below the sweep's, got {name!r}.")
    return name


def _require_agreement(config: DictConfig, first: DictConfig, master: DictConfig) -> None:
    """Hydra would ignore what a swept experiment file says about launching and sweeping."""
    for key, other in (("launcher", first), ("sweep", first), ("sweeper", master)):
        if OmegaConf.to_container(config.hydra[key]) != OmegaConf.to_container(other.hydra[key]):
            raise InputError(
                f"The swept files set hydra.{key}, which must be the same for a whole sweep. Set it on the "
                "command line, or run one experiment at a time."
            )
