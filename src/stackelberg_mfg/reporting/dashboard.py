"""The W&B workspace for our runs, defined in code."""

import warnings
from importlib import import_module
from typing import TYPE_CHECKING, Any

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.reporting.wandb_run import STEP, TIME
from stackelberg_mfg.reporting.wandb_server import obstacle, user_settings

if TYPE_CHECKING:
    from wandb_workspaces.workspaces import Workspace


def build_dashboard(project: str, entity: str) -> "Workspace":
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            # Untyped, since the package fills this module's names in at run time.
            panels: Any = import_module("wandb_workspaces.reports.v2")
            import wandb_workspaces.workspaces as workspaces
    except ImportError as error:
        raise InputError("The dashboard needs the extra `dashboard`: pip install wandb-workspaces") from error

    def training(title: str, *keys: str, log_y: bool = False) -> Any:
        return panels.LinePlot(title=title, x=STEP, y=[f"train/{key}" for key in keys], log_y=log_y)

    def curve(title: str, column: str) -> Any:
        return panels.LinePlot(title=title, x=TIME, y=[f"curves/{column}", f"exact/{column}"])

    def result(title: str, *keys: str) -> Any:
        return panels.BarPlot(title=title, metrics=[panels.SummaryMetric(f"result/{key}") for key in keys])

    def against(key: str, title: str, metric: str) -> Any:
        x, y = panels.Config(key), panels.SummaryMetric(f"result/{metric}")
        return panels.ScatterPlot(title=f"{title} against {key}", x=x, y=y, log_x=True, log_y=True)

    sections = {
        "Certificate": [
            result("Principal's cost and the exact one", "principal_cost", "exact_principal_cost"),
            result("Relative exploitability", "relative_exploitability"),
            result("Distance from a stationary policy", "stationarity"),
            result("Participation shortfall", "participation_shortfall"),
            result("Policy error (RMS)", "policy_error"),
            result("Effort error (relative L2)", "effort_error"),
        ],
        "Solution and exact solution": [
            curve("Policy", "policy_0"),
            curve("Mean control", "mean_control_0"),
            curve("Mean state", "mean_state_0"),
            panels.MediaBrowser(title="Overview", media_keys=["overview"], num_columns=1),
        ],
        "Training": [
            training("Loss", "loss"),
            training("Principal's cost", "principal_cost"),
            training("Penalty and multiplier term", "penalty", "multiplier_term"),
            training("Terminal residual", "terminal_residual", log_y=True),
            training("Penalty weight nu", "nu", log_y=True),
        ],
        "Sweeps": [
            against("nu", "Policy error", "policy_error"),
            against("nu", "Exploitability", "exploitability"),
            against("N", "Policy error", "policy_error"),
            against("N", "Training time", "train_seconds"),
        ],
    }
    return workspaces.Workspace(
        entity=entity,
        project=project,
        name="Stackelberg mean field games",
        sections=[workspaces.Section(name=name, panels=row, is_open=True) for name, row in sections.items()],
    )


def publish_dashboard(project: str, entity: str | None = None) -> str:
    """Save the dashboard as a new view of the project, and return its URL."""
    settings = user_settings()
    import wandb

    workspace = build_dashboard(project, entity or settings.entity or "")
    if settings.mode in ("offline", "dryrun", "disabled"):
        raise InputError(f"Cannot publish the dashboard, because W&B's mode is {settings.mode}.")
    if reason := obstacle(settings):
        raise InputError(f"Cannot publish the dashboard, because {reason}.")
    try:
        workspace.entity = workspace.entity or wandb.Api().default_entity or ""
        workspace.save()  # type: ignore[no-untyped-call]
        return str(workspace.url)
    except wandb.Error as error:
        raise InputError(
            f"W&B refused the dashboard: {error}. Check the key and the entity, and that the project "
            f"'{project}' already holds a run."
        ) from error
