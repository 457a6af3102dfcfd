"""Hydra's own keys that a user has set, but that have no effect here."""

from omegaconf import DictConfig

from stackelberg_mfg.runs.config.composer import as_written
from stackelberg_mfg.runs.config.sources import CONF
from stackelberg_mfg.runs.config.yaml_files import read_yaml


def is_grid_sweeper(config: DictConfig) -> bool:
    return str(config.hydra.sweeper._target_).endswith(".BasicSweeper")


def unused_hydra_keys(config: DictConfig, is_sweep: bool) -> list[str]:
    """A notice for each."""
    hydra = config.hydra
    reasons = {
        "job.chdir": (hydra.job.chdir, "the working folder never changes"),
        "output_subdir": (hydra.output_subdir, "job.json records the job"),
        "callbacks": (hydra.callbacks and not is_sweep, "a single run calls none"),
        "sweeper": (not is_sweep and not is_grid_sweeper(config), "add -m"),
    }
    defaults = read_yaml(CONF / "config.yaml")["hydra"]
    used, other = ("sweep", "run") if is_sweep else ("run", "sweep")
    # A file may well name both folders, to serve with and without -m.
    is_set = {kind: as_written(hydra[kind])["dir"] != defaults[kind]["dir"] for kind in (used, other)}
    reasons[f"{other}.dir"] = (
        is_set[other] and not is_set[used],
        f"this {used}'s folder is hydra.{used}.dir",
    )
    return [f"hydra.{key} has no effect: {reason}." for key, (given, reason) in reasons.items() if given]
