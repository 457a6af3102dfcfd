"""Old home of `job_for` and `run_overrides`."""

from stackelberg_mfg.runs.config.keys import job_for
from stackelberg_mfg.runs.jobs.single_run import run_overrides

__all__ = ["job_for", "run_overrides"]
