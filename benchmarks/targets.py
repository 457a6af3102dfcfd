"""The results as Markdown: each target as a ratio within the run, then every measurement."""

from collections.abc import Callable
from statistics import median

from timed_cases import CONTRACTS

Outcome = tuple[str, bool | None]


class Missing(Exception):
    """A target needs a case that was not run, or that failed."""


class Results:
    """Times are medians over the seeds. Errors are the worst seed's, and every seed must be certified."""

    def __init__(self, rows: list[dict]) -> None:
        self.rows = rows

    def values(self, name: str, field: str) -> list:
        rows = [row for row in self.rows if row["name"] == name]
        if not rows or any("failure" in row for row in rows):
            raise Missing(f"`{name}` failed" if rows else "not measured")
        return [row[field] for row in rows]

    def typical(self, name: str, field: str = "train_seconds") -> float:
        return median(self.values(name, field))

    def accuracy(self, name: str, limit: float, field: str = "error") -> Outcome:
        worst = max(self.values(name, field))
        certified = set(self.values(name, "status")) == {"converged"}
        text = f"{field.replace('_', ' ')} {worst:.2g}" + ("" if certified else ", not converged")
        return text, worst <= limit and certified

    def faster(
        self, name: str, opponent: str, times: float, error: float, field: str = "train_seconds"
    ) -> Outcome:
        ratio = self.typical(opponent) / self.typical(name, field)
        text, accurate = self.accuracy(name, error)
        theirs = self.typical(opponent, "error")
        return f"{ratio:.1f} times as fast; {text} against {theirs:.2g}", ratio >= times and accurate

    def within(self, name: str, base: str, times: float, error: float, field: str = "error") -> Outcome:
        ratio = self.typical(name) / self.typical(base)
        text, accurate = self.accuracy(name, error, field)
        return f"{ratio:.2f} times the time; {text}", ratio <= times and accurate

    def thirty_dimensions(self) -> Outcome:
        return self.within(
            "m30", "default", 20, 0.005 / self.typical("default", "optimum_from_aim"), "relative_error"
        )

    def scaling(self, name: str) -> Outcome:
        time, memory = (
            self.typical(name, f) / self.typical("step", f) for f in ("step_seconds", "working_mb")
        )
        return f"{time:.1f} times the time, {memory:.1f} times the memory", max(time, memory) <= 12

    def large_population(self) -> Outcome:
        peak = max(self.values("large_N", "peak_mb")) / 1000
        return f"{peak:.2f} GB for {self.typical('large_N', 'steps')} steps and the certificate", peak < 4

    def sharing(self) -> Outcome:
        ratio = self.typical("side_by_side", "wall_seconds") / self.typical("alone", "wall_seconds")
        return f"{ratio:.2f} times as long", ratio <= 2.3

    def startup(self, name: str) -> Outcome:
        seconds, torch = self.typical(name, "wall_seconds"), any(self.values(name, "imports_torch"))
        return f"{seconds:.2f} s, {'with' if torch else 'without'} torch", seconds <= 1.25 and not torch

    def floor(self) -> Outcome:
        step, floor = (1000 * self.typical("floor", field) for field in ("step_seconds", "floor_seconds"))
        work = "; ".join(
            f"{item['kind']}: {item['per_step']:.3g} a step at {item['per_second']:.3g} a second"
            for item in self.values("floor", "arithmetic")[0]
        )
        return f"{step:.1f} ms a step, {step / floor:.1f} times the floor of {floor:.2f} ms ({work})", None


INFINITY = float("inf")
TARGETS: list[tuple[str, str, Callable[[Results], Outcome]]] = [
    (
        "Default training, systemic risk",
        "error ≤ 0.005, 20 times as fast as the baseline",
        lambda r: r.faster("default", "baseline", 20, 0.005),
    ),
    (
        "The whole command",
        "6 times as fast as the baseline's training",
        lambda r: r.faster("default", "baseline", 6, 0.005, "wall_seconds"),
    ),
    (
        "`experiment=precise`",
        "error ≤ 0.001, faster than the baseline",
        lambda r: r.faster("precise", "baseline", 1, 0.001),
    ),
    (
        "Fixed-policy equilibrium",
        "1 %, 20 times as fast as mean-field-tools to 5 %",
        lambda r: r.faster("equilibrium", "peer", 20, 0.01),
    ),
    (
        "`solver=nested`, systemic risk",
        "error ≤ 0.02",
        lambda r: r.within("nested", "default", INFINITY, 0.02),
    ),
    (
        "`solver=nested`, emissions tax",
        "error ≤ 0.02",
        lambda r: r.within("tax_nested", "tax", INFINITY, 0.02),
    ),
    *[
        (
            f"`{name}`",
            "effort error ≤ 0.005, twice the systemic-risk time",
            lambda r, name=name: r.within(name, "default", 2, 0.005),
        )
        for name in CONTRACTS
    ],
    ("m = 3", "error ≤ 0.02, twice the one-dimensional time", lambda r: r.within("m3", "default", 2, 0.02)),
    ("m = 30", "relative error ≤ 0.064, 20 times the one-dimensional time", Results.thirty_dimensions),
    ("Ten times N", "12 times the step's time and memory", lambda r: r.scaling("step_10N")),
    ("Ten times the time steps", "12 times the step's time and memory", lambda r: r.scaling("step_10T")),
    ("N = 100,000", "under 4 GB", Results.large_population),
    ("Two default runs on two cores", "2.3 times as long as one alone", Results.sharing),
    ("`--help`", "about a second (≤ 1.25), without torch", lambda r: r.startup("help")),
    ("A mistyped key", "about a second (≤ 1.25), without torch", lambda r: r.startup("typo")),
    ("The arithmetic floor", "", Results.floor),
]
COLUMNS = {
    "train_seconds": "Training (s)",
    "step_seconds": "A step (s)",
    "wall_seconds": "Process (s)",
    "steps": "Steps",
    "error": "Error",
    "peak_mb": "Peak (MB)",
}


def markdown(stored: dict) -> str:
    results = Results(list(stored["measurements"].values()))
    lines = (
        ["**A smoke test at tiny sizes: these figures mean nothing.**", ""]
        if stored["conditions"]["smoke"]
        else []
    )
    lines += [
        "{processor}; {cores} cores, {threads} thread(s) a program; Python {python}, torch {torch}.".format(
            **stored["conditions"]
        ),
        Results.__doc__,
        "A relative error is the policy's error over the distance from the regulator's aim to the optimum.",
        "",
        "| Measure | Target | Measured | Met |",
        "|---|---|---|---|",
    ]
    for name, target, judge in TARGETS:
        try:
            text, met = judge(results)
        except Missing as reason:
            text, met = str(reason), None
        lines.append(_row(name, target, text, {True: "yes", False: "**no**", None: ""}[met]))

    lines += ["", _row("Case", "Seeds", *COLUMNS.values()), "|---" * (len(COLUMNS) + 2) + "|"]
    for name in dict.fromkeys(row["name"] for row in results.rows):
        rows = [row for row in results.rows if row["name"] == name and "failure" not in row]
        cells = [_spread([row[field] for row in rows if field in row]) for field in COLUMNS]
        lines.append(_row(name, str(len(rows)), *cells))
    return "\n".join(lines) + "\n"


def _row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def _spread(values: list[float]) -> str:
    if not values:
        return ""
    low, middle, high = (
        f"{v:.0f}" if v >= 100 else f"{v:.3g}" for v in (min(values), median(values), max(values))
    )
    return middle if low == high else f"{middle} ({low}–{high})"
