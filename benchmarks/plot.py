"""Error against training time."""

from statistics import median

from matplotlib.figure import Figure

SYSTEMIC_RISK = {
    "baseline": "the paper's method",
    "nested": "solver=nested",
    "default": "default",
    "precise": "experiment=precise",
}


def error_against_time(rows: list[dict]) -> Figure:
    rows = [row for row in rows if "failure" not in row]
    figure = Figure(figsize=(10, 4), layout="constrained")
    policy, equilibrium = figure.subplots(1, 2, sharex=True)

    for index, (name, label) in enumerate(SYSTEMIC_RISK.items()):
        runs = _points(row for row in rows if row["name"] == name)
        budgets = _points(row for row in rows if row["name"].startswith(f"{name}_"))
        if runs:
            policy.plot(*zip(*runs, strict=True), "o", color=f"C{index}", label=label)
        if runs and budgets:
            middle = tuple(map(median, zip(*runs, strict=True)))
            policy.plot(*zip(*sorted([*budgets, middle]), strict=True), ":", color=f"C{index}")
            policy.plot(*zip(*budgets, strict=True), "x", color=f"C{index}")
    policy.set(title="Systemic risk, γ = 10 (×: a set number of steps)", ylabel="Policy error (RMS)")

    for index, row in enumerate(row for row in rows if row["name"] == "peer"):
        label = None if index else "mean-field-tools"
        equilibrium.plot(*zip(*row["trace"], strict=True), ".-", color="C4", label=label)
    if runs := _points(row for row in rows if row["name"] == "equilibrium"):
        equilibrium.plot(*zip(*runs, strict=True), "o", color="C2", label="default")
    equilibrium.set(title="Equilibrium under a fixed policy", ylabel="Value gradient error (relative L2)")

    for axes, goal in ((policy, 0.002), (equilibrium, 0.01)):
        axes.axhline(goal, color="grey", linewidth=0.8, linestyle="--", label="target")
        axes.set(xscale="log", yscale="log", xlabel="Training time (s)")
    policy.legend(loc="upper right", fontsize="small")
    equilibrium.legend(loc="lower right", fontsize="small")
    return figure


def _points(rows) -> list[tuple[float, float]]:
    return [(row["train_seconds"], row["error"]) for row in rows]
