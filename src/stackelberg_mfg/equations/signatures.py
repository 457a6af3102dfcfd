"""The arguments of each equation that a game may write."""

_RUNNING, _TERMINAL = ("t", "x", "alpha", "mu", "lam"), ("x", "mu", "lam")

SIGNATURES: dict[str, tuple[str, ...]] = {
    "drift": _RUNNING,
    "rates": _RUNNING,
    "transition": _RUNNING,
    "running_cost": _RUNNING,
    "principal_running_cost": _RUNNING,
    "terminal_cost": _TERMINAL,
    "principal_terminal_cost": _TERMINAL,
    "initial_state": ("normal",),
    "statistics": ("mu",),
    "utility": ("xi",),
    "inverse_utility": ("xi",),
    "minimiser": ("t", "x", "p", "mu", "lam"),
    "volatility": _RUNNING,
    "control_bounds": ("t", "x", "mu", "lam"),
    "excess_demand": _RUNNING,
    "initial_stock": (),
    "stock_drift": ("t", "mu", "lam"),
}
# A game may have helpers of these names. Only a method with exactly these arguments declares the feature.
DECLARED_BY_SIGNATURE = ("volatility", "control_bounds", "excess_demand", "initial_stock", "stock_drift")
