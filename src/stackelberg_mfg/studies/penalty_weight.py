"""Theorem 1: what the penalized problem's answer does as ν grows, where its premise holds and where not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from stackelberg_mfg.exact import systemic_risk
from stackelberg_mfg.models import SystemicRisk
from stackelberg_mfg.reporting.figures import EXACT, PALETTE, Array, legend_entry, panel_grid, use_log_scale
from stackelberg_mfg.reporting.jobs import Job
from stackelberg_mfg.reporting.tables import FIGURES, Table, rounded
from stackelberg_mfg.studies.fixed_control import Gaps
from stackelberg_mfg.studies.penalized_optimum import penalized_optimum
from stackelberg_mfg.studies.rates import Rate

# Below this ν the principal trades nearly all defaults for penalty, so errors are not yet a power law.
_ASYMPTOTIC_NU = 100


@dataclass(frozen=True)
class PenaltyPath:
    """The penalized optimum against ν. The cost's error is signed: violating the constraint lowers it."""

    nu: Array
    policy_error: Array
    cost_error: Array
    residual: Array


def optimum_path(dt: float, nus: Sequence[float], *, with_floor: bool) -> PenaltyPath:
    game = SystemicRisk(dt=dt)
    exact = systemic_risk.optimum(game)
    rows = []
    for nu in nus:
        policy, result = penalized_optimum(game, nu, with_floor=with_floor)
        error = np.sqrt(np.mean((policy - exact.curves["policy_0"]) ** 2))
        residual = result.z_error + with_floor * result.floor
        rows.append([nu, error, result.principal_cost - exact.principal_cost, residual])
    return PenaltyPath(*np.array(rows).T)


def trained_path(runs: Mapping[float, Job]) -> PenaltyPath:
    keys = ("policy_error", "principal_cost", "exact_principal_cost", "terminal_residual")
    rows = [[nu, *map(job.number, keys)] for nu, job in runs.items()]
    nu, error, cost, exact, residual = np.array(rows, dtype=float).T
    return PenaltyPath(nu, error, cost - exact, residual)


def penalty_rates(without_floor: PenaltyPath, with_floor: PenaltyPath) -> list[Rate]:
    """The theorem gives no rate, but its proof bounds the penalty by a constant over ν."""

    def rate(quantity: str, values: Array, bound: Fraction | None) -> Rate:
        late = with_floor.nu >= _ASYMPTOTIC_NU
        gaps = Gaps(with_floor.nu[late], np.abs(values[late]), np.zeros(late.sum()))
        return Rate(1, "ν", quantity, gaps, bound)

    return [
        rate("policy error, floor removed", without_floor.policy_error, None),
        rate("E[R²], floor removed", without_floor.residual, Fraction(-1)),
        rate("policy error, with the floor", with_floor.policy_error, None),
    ]


def trained_table(runs: Mapping[float, Job], default: Job) -> Table:
    keys = [key for key in FIGURES if key != "effort_error"]
    labelled = [*(("penalty", nu, job) for nu, job in runs.items()), ("lagrangian (default)", None, default)]
    rows = [
        [solver, nu, job.status, *(rounded(key, job.number(key)) for key in keys)]
        for solver, nu, job in labelled
    ]
    return Table(["solver", "ν", "status", *(FIGURES[key] for key in keys)], rows)


def draw_paths(
    with_floor: Mapping[float, PenaltyPath],
    without_floor: PenaltyPath,
    trained: PenaltyPath,
    trained_dt: float,
) -> Figure:
    points = {"color": PALETTE[1], "marker": "o", "markersize": 5, "linestyle": "", "zorder": 4}
    lines: list[tuple[str, PenaltyPath, dict[str, Any]]] = [
        *(
            (f"penalized optimum, dt = {dt:g}", path, {"color": colour})
            for (dt, path), colour in zip(with_floor.items(), (PALETTE[1], PALETTE[0]), strict=True)
        ),
        ("the same, floor removed", without_floor, EXACT),
        (f"solver=penalty, dt = {trained_dt:g}", trained, points),
    ]
    titles = {"policy_error": "Policy error (RMS)", "cost_error": "Cost − exact cost", "residual": "E[R²]"}
    legend = [legend_entry(label, **style) for label, _, style in lines]
    with panel_grid(3, 3, legend=legend) as (figure, panels):
        for panel, (field, title) in zip(panels, titles.items(), strict=True):
            panel.set(title=title, xlabel="ν")
            for _, path, style in lines:
                panel.plot(path.nu, getattr(path, field), **style)
            use_log_scale(panel, "x", without_floor.nu)
            if field != "cost_error":
                use_log_scale(panel, "y", getattr(without_floor, field))
    return figure
