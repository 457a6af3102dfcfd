"""`smfg study`: the paper's four theorems, measured on its systemic risk game."""

import shlex
import sys
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np

from stackelberg_mfg.models import SystemicRisk
from stackelberg_mfg.reporting.figures import png_bytes
from stackelberg_mfg.reporting.page import Page
from stackelberg_mfg.reporting.sweep import add_notes, add_notices
from stackelberg_mfg.reporting.tables import Table
from stackelberg_mfg.storage.files import write_bytes
from stackelberg_mfg.studies import fixed_control, penalty_weight
from stackelberg_mfg.studies.batch import REPORT, TABLE, Train, closing_text
from stackelberg_mfg.studies.rates import Rate, draw_rates, rates_table

_DT, _PAPER_DT = 0.1, 0.02
_TRAINED_NU = (1, 3, 10, 30, 100, 1000)
_GAME = ("model=systemic_risk", f"dt={_DT}")


def run_studies(folder: Path, overrides: Sequence[str], train: Train) -> str:
    """Run or continue the studies. `overrides` apply to the trained runs. Returns the terminal's tables."""
    plan = {f"penalty-nu{nu}": [*_GAME, "solver=penalty", f"nu={nu}", "N=512"] for nu in _TRAINED_NU}
    fixed = {*SystemicRisk().parameter_values(), "nu", "penalty", "penalty_function", "policy"} - {"dt"}
    jobs = train({**plan, "default": _GAME}, fixed)
    default = jobs["default"]
    trained = {float(nu): jobs[name] for nu, name in zip(_TRAINED_NU, plan, strict=True)}

    print("Measuring the rates", file=sys.stderr)
    nus = list(np.logspace(0, 4, 17))
    with_floor = {dt: penalty_weight.optimum_path(dt, nus, with_floor=True) for dt in (_DT, _PAPER_DT)}
    without_floor = penalty_weight.optimum_path(_PAPER_DT, nus, with_floor=False)
    rates = penalty_weight.penalty_rates(without_floor, with_floor[_PAPER_DT])
    rates += fixed_control_rates(default.summary["settings"]["seed"])

    slopes, runs = rates_table(rates), penalty_weight.trained_table(trained, default)
    trained_path = penalty_weight.trained_path(trained)
    pictures = {
        "study-rates.png": png_bytes(draw_rates(rates)),
        "study-large-nu.png": png_bytes(
            penalty_weight.draw_paths(with_floor, without_floor, trained_path, default.overrides["dt"])
        ),
    }
    for name, png in pictures.items():
        write_bytes(folder / name, png)
    write_bytes(folder / TABLE, f"{slopes.markdown()}\n{runs.markdown()}".encode())
    _points(rates).write_csv(folder / "results.csv")

    page = Page("The paper's theorems, on systemic risk")
    page.table(slopes)
    page.picture(pictures["study-rates.png"], "Each theorem's quantity against its key")
    page.paragraph(
        "Theorem 1 is measured on the exact minimiser of the penalized cost among controls affine in "
        "the state. Theorems 2 to 4 compare the penalized costs of a fixed control, without training. The "
        "bounds are upper bounds with unknown constants, so a steeper slope agrees with them."
    )
    page.heading("Where the premise fails: large ν at a fixed dt")
    page.paragraph(
        "Theorem 1 needs a control whose penalty is zero. Euler's scheme has none: it leaves a floor under "
        "E[R²] that depends on the policy, and a large ν makes the principal minimise that floor."
    )
    page.picture(pictures["study-large-nu.png"], "The penalized optimum and trained runs against ν")
    if overrides:
        page.paragraph(f"The trained runs were changed by: {shlex.join(overrides)}")
    page.table(runs)
    add_notices(page, list(jobs.values()))
    add_notes(page, list(jobs.values()))
    page.write(folder / REPORT)
    return closing_text(folder, f"{slopes.text()}\n\n{runs.text()}", list(jobs.values()))


def fixed_control_rates(seed: int) -> list[Rate]:
    game = SystemicRisk(dt=_DT)
    expected, single = fixed_control.against_population(game, (4, 8, 16, 32, 64, 128, 256), 2**21, seed)
    time_step = fixed_control.against_time_step(game, (10, 20, 40, 80, 160), 8, seed)
    width = fixed_control.against_width(game, (1, 2, 4, 8, 16, 32), 32, seed)
    # With one state variable, the paper's √ε(N) is N^(−1/4), and its n^(−1/(2(m+1))) is n^(−1/4).
    return [
        Rate(2, "N", "error of the expected cost", expected, Fraction(-1, 4)),
        Rate(2, "N", "RMS error of one population's cost", single, None),
        Rate(3, "dt", "error of the expected cost", time_step, Fraction(1, 2)),
        Rate(4, "width", "cost error of the fitted networks", width, Fraction(-1, 4)),
    ]


def _points(rates: Sequence[Rate]) -> Table:
    rows = [
        [rate.theorem, rate.quantity, rate.key, *map(float, point)]
        for rate in rates
        for point in zip(rate.gaps.values, rate.gaps.gap, rate.gaps.stderr, strict=True)
    ]
    return Table(["theorem", "quantity", "key", "value", "measured", "stderr"], rows)
