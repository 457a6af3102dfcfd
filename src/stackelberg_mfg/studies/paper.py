"""`smfg paper`: every experiment of the paper's section 5, by its methods and by ours, in one report."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from stackelberg_mfg.reporting.figures import EXACT, PALETTE, legend_entry, limit_zoom, panel_grid, png_bytes
from stackelberg_mfg.reporting.jobs import Job
from stackelberg_mfg.reporting.page import Page
from stackelberg_mfg.reporting.panels import Curves, components
from stackelberg_mfg.reporting.sweep import add_notices, write_results
from stackelberg_mfg.reporting.tables import FIGURES, Table, rounded
from stackelberg_mfg.storage.files import write_bytes
from stackelberg_mfg.storage.run_folder import FIGURE
from stackelberg_mfg.studies.batch import REPORT, TABLE, Train, closing_text

_METHODS = {
    "penalty": ("penalty, literal", PALETTE[1]),
    "improved": ("penalty, improved", PALETTE[3]),
    "lagrangian": ("lagrangian, learned payment", PALETTE[2]),
    "explicit": ("explicit payment (paper, default)", PALETTE[0]),
    "default": ("lagrangian (default)", PALETTE[0]),
}


@dataclass(frozen=True)
class Experiment:
    name: str
    title: str
    # The overrides of each method's run.
    methods: dict[str, list[str]]

    def run_name(self, method: str) -> str:
        return f"{self.name}-{method}"


def _contract(interaction: str, network: str) -> Experiment:
    game = [f"model=contract_{interaction}", f"network={network}"]
    methods = {
        "penalty": [*game, "experiment=literal_penalty"],
        "improved": [f"experiment=paper_{interaction}_penalty"],
        "lagrangian": [*game, "solver=lagrangian"],
        "explicit": [f"experiment=paper_{interaction}_explicit"],
    }
    return Experiment(f"contract_{interaction}", f"Contract, {interaction.replace('_', ' ')}", methods)


def _systemic_risk(model: str, title: str, gamma: int) -> Experiment:
    name, game = f"{model}_gamma{gamma}", [f"model={model}", f"gamma={gamma}"]
    methods = {
        "penalty": [*game, "experiment=literal_penalty"],
        "improved": [f"experiment=paper_{name}"],
        "default": game,
    }
    return Experiment(name, f"{title}, γ = {gamma}", methods)


CONTRACTS = (
    _contract("variance", "feedforward"),
    _contract("mean_state", "lstm"),
    _contract("mean_control", "feedforward"),
)
SYSTEMIC_RISKS = (
    *(_systemic_risk("systemic_risk", "Systemic risk", gamma) for gamma in (0, 10)),
    *(_systemic_risk("systemic_risk_3d", "Systemic risk 3-d", gamma) for gamma in (0, 50)),
)
EXPERIMENTS = (*CONTRACTS, *SYSTEMIC_RISKS)
PLAN = {
    experiment.run_name(method): overrides
    for experiment in EXPERIMENTS
    for method, overrides in experiment.methods.items()
}


def run_paper(folder: Path, overrides: Sequence[str], train: Train) -> str:
    """Run or continue the experiments, with `overrides` applied to each. Returns the terminal's table."""
    jobs = train(PLAN, ())
    return closing_text(folder, write_paper_report(folder, jobs, overrides).text(), list(jobs.values()))


def write_paper_report(folder: Path, jobs: Mapping[str, Job], overrides: Sequence[str]) -> Table:
    table = _table(jobs)
    write_bytes(folder / TABLE, table.markdown().encode())
    write_results(folder / "results.csv", list(jobs.values()), ["experiment"])

    page = Page("The paper's experiments")
    if overrides:
        page.paragraph(f"Every run was changed by: {shlex.join(overrides)}")
    page.table(table)
    add_notices(page, list(jobs.values()))
    page.paragraph(
        "The error is the relative L2 distance of the mean effort from the exact one for contracts, and the "
        "RMS distance of the policy for systemic risk. As in the paper, a learned payment reads the whole "
        "path for the mean state, and only X_T for the other two contracts. The best contract for the "
        "variance depends on the path, so a payment that reads only X_T cannot reach its cost."
    )
    for name, description, figure in [
        ("paper-contracts.png", "Mean effort", _compare(CONTRACTS, jobs, "mean_control", "mean effort", 3)),
        ("paper-systemic-risk.png", "Policies", _compare(SYSTEMIC_RISKS, jobs, "policy", "policy λ", 2)),
    ]:
        png = png_bytes(figure)
        write_bytes(folder / name, png)
        page.picture(png, f"{description} of each method, against the exact solution")

    for experiment in EXPERIMENTS:
        page.heading(experiment.title)
        for method, own in experiment.methods.items():
            job = jobs[experiment.run_name(method)]
            page.paragraph(f"{_METHODS[method][0]}: {shlex.join(['smfg', 'train', *own, *overrides])}")
            if job.curves and (job.folder / FIGURE).is_file():
                page.picture((job.folder / FIGURE).read_bytes(), f"The panels of {job.name}")
            page.bullets(job.notes)
    page.write(folder / REPORT)
    return table


def _table(jobs: Mapping[str, Job]) -> Table:
    before = ("principal_cost", "principal_cost_stderr", "exact_principal_cost")
    after = ("exploitability", "train_seconds")
    rows = []
    for experiment in EXPERIMENTS:
        error = "effort_error" if experiment in CONTRACTS else "policy_error"
        for method in experiment.methods:
            job = jobs[experiment.run_name(method)]
            figures = [rounded(key, job.number(key)) for key in (*before, error, *after)]
            rows.append([experiment.title, _METHODS[method][0], job.status, *figures])
    headings = [FIGURES.get(key, key) for key in (*before, "error", *after)]
    return Table(["experiment", "method", "status", *headings], rows)


def _compare(
    experiments: Sequence[Experiment], jobs: Mapping[str, Job], stem: str, quantity: str, columns: int
) -> Figure:
    styles = {method: _METHODS[method] for method in experiments[0].methods}
    legend = [legend_entry(label, color=colour) for label, colour in styles.values()]
    with panel_grid(len(experiments), columns, legend=[*legend, legend_entry("exact", **EXACT)]) as grid:
        figure, panels = grid
        for panel, experiment in zip(panels, experiments, strict=True):
            panel.set(title=experiment.title, xlabel="t", ylabel=quantity)
            runs = [(jobs[experiment.run_name(method)], colour) for method, (_, colour) in styles.items()]
            sources: list[tuple[Curves, Any]] = [(job.curves, {"color": colour}) for job, colour in runs]
            sources.append((next((job.exact for job, _ in runs if job.exact), {}), EXACT))
            drawn: list[float] = []
            for curves, style in sources:
                for column in components(curves, stem):
                    panel.plot(curves["t"], curves[column], **style)
                    drawn.extend(curves[column])
            limit_zoom(panel, drawn, 0.05)
    return figure
