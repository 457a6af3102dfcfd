"""One job as one Weights & Biases run."""

import os
import shlex
import sys
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stackelberg_mfg.errors import InputError, unknown_name
from stackelberg_mfg.reporting.result import Result
from stackelberg_mfg.reporting.wandb_server import obstacle, user_settings
from stackelberg_mfg.storage.checkpoint import CHECKPOINT
from stackelberg_mfg.storage.run_folder import FIGURE

if TYPE_CHECKING:
    import wandb

DEFAULT_PROJECT = "stackelberg-mfg"
STEP, TIME = "train/step", "curves/t"
_MODES = ("online", "offline", "disabled")
_SETTINGS: dict[str, Any] = {
    # The system monitor probes a cloud metadata address.
    "x_disable_stats": True,
    "x_disable_meta": True,
    "x_disable_machine_info": True,
    # The client otherwise waits for a lost server without end. What is not sent stays on disk.
    "init_timeout": 20,
    "finish_timeout": 60,
    "finish_timeout_raises": True,
    # A run that the caller has open is neither adopted nor finished.
    "reinit": "create_new",
    "console": "off",
    "silent": True,
}


class RunLog:
    def __init__(self, run: "wandb.Run") -> None:
        self._run = run
        run.define_metric("train/*", step_metric=STEP)
        run.define_metric("curves/*", step_metric=TIME, summary="none")
        run.define_metric("exact/*", step_metric=TIME, summary="none")

    def log_step(self, row: Mapping[str, float]) -> None:
        self._run.log({f"train/{key}": value for key, value in row.items()})

    def log_solution(self, solution: Result, folder: Path) -> None:
        """Log the curves and the certificate, and the figure and checkpoint that `folder` holds."""
        import wandb

        run, summary = self._run, solution.summary()
        columns = {f"curves/{name}": curve for name, curve in solution.curves.items()}
        columns |= {f"exact/{name}": curve for name, curve in solution.exact_curves.items() if name != "t"}
        for values in zip(*columns.values(), strict=True):
            run.log(dict(zip(columns, map(float, values), strict=True)))
        if (folder / FIGURE).exists():
            run.log({"overview": wandb.Image(str(folder / FIGURE))})
        results = summary | {key: " ".join(summary[key]) for key in ("failures", "notices") if key in summary}
        results.pop("unread", None)
        run.summary.update({f"result/{key}": value for key, value in results.items() if value is not None})

        artifact = wandb.Artifact(
            f"checkpoint-{run.id}", type="model", metadata={"status": summary["status"]}
        )
        # A finished checkpoint does not change, so no copy of it need be kept in the user's home.
        artifact.add_file(str((folder / CHECKPOINT).resolve()), policy="immutable", skip_cache=True)
        run.log_artifact(artifact)


@contextmanager
def wandb_run(
    config: dict[str, Any],
    folder: Path,
    project: str | None = None,
    entity: str | None = None,
    group: str | None = None,
    name: str | None = None,
    tags: Sequence[str] = (),
    mode: str | None = None,
) -> Iterator[RunLog]:
    """A run that is always finished, with exit code 1 after an exception. It goes offline if it must."""
    if mode not in (None, *_MODES):
        raise unknown_name("wandb.mode", mode, _MODES)
    folder = Path(folder).resolve()
    folder.mkdir(parents=True, exist_ok=True)
    place = f"{folder.parent.name}/{folder.name}"[-128:]
    identity = {
        "config": config,
        "dir": os.path.expanduser(os.environ.get("WANDB_DIR") or folder),  # noqa: PTH111
        "project": str(project or DEFAULT_PROJECT),
        "entity": None if entity is None else str(entity),
        # Each segment of a resumed job is a run of its own, since offline runs cannot be resumed.
        "group": str(group or place),
        "name": str(name or place),
        "tags": [str(tag) for tag in ([tags] if isinstance(tags, str) else tags or ())],
    }
    if os.environ.get("WANDB_RUN_ID"):
        _tell("WANDB_RUN_ID has no effect: each job, and each time it resumes, is a W&B run of its own.")
    run, reason = _start(identity, mode)
    sync = f"wandb sync {shlex.quote(str(Path(run.dir).parent))}"
    if run.offline:
        _tell(f"W&B is offline{f', because {reason}' if reason else ''}. Upload the run later with: {sync}")
    elif not run.disabled:
        _tell(f"W&B run: {run.url}")
    exit_code = 1
    try:
        yield RunLog(run)
        exit_code = 0
    finally:
        try:
            run.finish(exit_code=exit_code)
        except TimeoutError:
            _tell(f"W&B did not receive the whole run. Upload the rest with: {sync}")


def _start(identity: dict[str, Any], mode: str | None) -> tuple["wandb.Run", str | None]:
    """The run, and the reason if it had to go offline."""
    settings = user_settings()
    import wandb

    def begin(mode: Any) -> "wandb.Run":
        return wandb.init(
            **identity, id=uuid.uuid4().hex[:12], mode=mode, settings=wandb.Settings(**_SETTINGS)
        )

    mode, reason = mode or settings.mode, None
    try:
        if mode in ("offline", "dryrun", "disabled"):
            return begin(mode), None
        if (reason := obstacle(settings)) is None:
            try:
                return begin(mode), None
            except wandb.Error as error:
                reason = f"the run could not be opened ({' '.join(str(error).split())})"
        return begin("offline"), reason
    except (wandb.errors.UsageError, ValueError) as error:
        raise InputError(f"W&B refuses the wandb settings: {error}") from error


def _tell(message: str) -> None:
    print(message, file=sys.stderr)
