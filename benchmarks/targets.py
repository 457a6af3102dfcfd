"""The results as Markdown: each target as a ratio within the run, then every measurement."""

from collections.abc import Callable
from statistics import median

from timed_cases import CONCAVE_COST, CONTRACTS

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
        return self.certified(f"{field.replace('_', ' ')} {worst:.2g}", worst <= limit, name)

    def certified(self, text: str, met: bool, *names: str) -> Outcome:
        converged = all(set(self.values(name, "status")) == {"converged"} for name in names)
        return text + ("" if converged else ", not converged"), met and converged

    def share(self, name: str, field: str, unit: str = "s") -> tuple[str, float]:
        """Of what the release takes."""
        ours, theirs = self.typical(name, field), self.typical(f"release_{name}", field)
        return f"{_spread([ours])} against {_spread([theirs])} {unit} ({ours / theirs:.2f})", ours / theirs

    def sweep_job(self) -> Outcome:
        (time, share), (text, accurate) = (
            self.share("sweep_job", "job_seconds"),
            self.accuracy("sweep_job", 0.002),
        )
        return f"{time}; {text}", share <= 0.5 and accurate

    def thirty_against_release(self) -> Outcome:
        (time, share), (memory, of_memory) = (
            self.share("m30", "train_seconds"),
            self.share("m30", "peak_mb", "MB"),
        )
        theirs = max(self.values("release_m30", "error"))
        text, accurate = self.accuracy("m30", 1.1 * theirs)
        return f"{time}; {memory}; {text} against {theirs:.2g}", max(share, of_memory) <= 0.5 and accurate

    def without_minimiser(self, name: str, base: str, times: float) -> Outcome:
        ratio = self.typical(name) / self.typical(base)
        found, given = self.typical(name, "cost"), self.typical(base, "cost")
        same = abs(found - given) <= 3 * self.typical(base, "cost_stderr")
        text = f"{ratio:.2f} times the time; cost {found:.5f} against {given:.5f}"
        return self.certified(text, ratio <= times and same, name, base)

    def concave(self) -> Outcome:
        (time, share), (whole, _) = (
            self.share("concave", "train_seconds"),
            self.share("concave", "wall_seconds"),
        )
        ours, theirs = (
            max(abs(cost - CONCAVE_COST) for cost in self.values(name, "cost"))
            for name in ("concave", "release_concave")
        )
        noise = 3 * self.typical("release_concave", "cost_stderr")
        text = f"training {time}; in all {whole}; cost off by {ours:.2g} against {theirs:.2g}"
        return self.certified(text, share <= 0.25 and ours <= theirs + noise, "concave")

    def rare_defaults(self) -> Outcome:
        """A small standard error counts only if the exact cost lies within four of them. Tables give none."""

        def runs(name: str) -> list[tuple[float, float, float]]:
            return list(
                zip(*(self.values(name, key) for key in ("cost", "cost_stderr", "exact_cost")), strict=True)
            )

        ours, theirs = (
            max(error / cost for cost, error, _ in runs(name)) for name in ("rare", "release_rare")
        )
        off = max(abs(cost - exact) / (error or 1e-3 * exact) for cost, error, exact in runs("rare"))
        time, share = self.share("rare", "wall_seconds")
        text = (
            f"{ours:.1%} against {theirs:.1%}; in all {time}; {off:.1f} standard errors from the exact cost"
        )
        return self.certified(text, ours <= 0.02 and share <= 1 and off <= 4, "rare")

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
        "error ≤ 0.002, 40 times as fast as the baseline",
        lambda r: r.faster("default", "baseline", 40, 0.002),
    ),
    (
        "The whole command",
        "8 times as fast as the baseline's training",
        lambda r: r.faster("default", "baseline", 8, 0.002, "wall_seconds"),
    ),
    ("A job in a sweep, after imports", "error ≤ 0.002, half the release's time", Results.sweep_job),
    (
        "No `minimiser`, quadratic in α",
        "1.5 times the time with one",
        lambda r: r.without_minimiser("no_minimiser", "default", 1.5),
    ),
    (
        "No `minimiser`, quartic in α",
        "3 times the time with one",
        lambda r: r.without_minimiser("quartic_no_minimiser", "quartic", 3),
    ),
    ("The concave-utility contract", "a quarter of the release's training, as exact", Results.concave),
    (
        "Rare defaults, `sigma=0.5`",
        "standard error ≤ 2 %, in no more time than the release",
        Results.rare_defaults,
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
    (
        "m = 3",
        "error ≤ 0.02, 1.5 times the one-dimensional time",
        lambda r: r.within("m3", "default", 1.5, 0.02),
    ),
    (
        "m = 30, against the release",
        "half its time and memory, with its error to a tenth",
        Results.thirty_against_release,
    ),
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
    "job_seconds": "A job (s)",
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
        cells = [_spread([row[field] for row in rows if row.get(field) is not None]) for field in COLUMNS]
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
