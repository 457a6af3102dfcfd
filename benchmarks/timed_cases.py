"""What is measured."""

from dataclasses import dataclass, replace
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PARTS = (
    "baseline",
    "default",
    "sweep",
    "minimiser",
    "concave",
    "rare",
    "precise",
    "nested",
    "contracts",
    "dimensions",
    "peer",
    "scaling",
    "sharing",
    "startup",
    "floor",
    "curves",
)
CONTRACTS = ("contract_variance", "contract_mean_state", "contract_mean_control")
SYSTEMIC_RISK = ("model=systemic_risk", "gamma=10")
# By dynamic programming, in tests/references/concave_contract.py.
CONCAVE_COST = -5.7542


@dataclass(frozen=True)
class Case:
    """`kind` is train, sweep, together, help, typo, baseline, peer, or a function of probes.py."""

    name: str
    kind: str
    seed: int
    arguments: tuple[str, ...] = ()
    copies: int = 1
    # Whether the first release runs it.
    released: bool = False

    @property
    def key(self) -> str:
        return f"{self.name}-seed{self.seed}"


def thirty_currencies() -> tuple[str, ...]:
    """Each parameter is evenly spread, in an order of its own. With this x0 and γ, defaults are about as
    likely as in one dimension (2 %), and the optimum is as far from the aim (0.077 RMS against 0.078)."""

    def spread(name: str, low: float, high: float, stride: int) -> str:
        values = (low + (high - low) * (stride * i % 30) / 29 for i in range(30))
        return f"{name}=[{','.join(f'{value:.4f}' for value in values)}]"

    return (
        "model=systemic_risk",
        spread("a", 0.5, 1.5, 1),
        spread("c", 0.5, 1.5, 7),
        spread("epsilon", 0.8, 1.2, 11),
        spread("lambda_aim", 0.3, 0.7, 13),
        spread("weights", 0.8, 1.2, 17),
        "x0=0.18",
        "gamma=250",
    )


def plan(parts: list[str], seeds: list[int], opponent_seeds: list[int], smoke: bool) -> list[Case]:
    """The cases seed by seed, so that a change in the machine's speed falls on all programs alike."""
    cases = []
    for seed in dict.fromkeys([*seeds, *opponent_seeds]):
        for part, case, once in _cases(seed, smoke):
            opponent = case.released or case.kind in ("baseline", "peer") or part == "nested"
            chosen = opponent_seeds if opponent else seeds
            if part in parts and seed in (chosen[:1] if once else chosen):
                cases.append(case)
    return cases


def _cases(seed: int, smoke: bool) -> list[tuple[str, Case, bool]]:
    found = []

    def add(part: str, name: str, kind: str, *arguments: object, once: bool = False, copies: int = 1) -> None:
        if smoke and kind in ("train", "sweep", "together"):
            arguments = (*arguments, "dt=0.2", "N=64", "steps=3")
        found.append((part, Case(name, kind, seed, tuple(map(str, arguments)), copies), once))

    def with_release(part: str, name: str, kind: str, *arguments: object, once: bool = False) -> None:
        add(part, name, kind, *arguments, once=once)
        found.append((part, replace(found[-1][1], name=f"release_{name}", released=True), once))

    def own(file: str, game: str) -> str:
        return f"model={ROOT / file}:{game}"

    add("baseline", "baseline", "baseline", *(["--iterations", 2] if smoke else []))
    add("default", "default", "train", *SYSTEMIC_RISK)
    with_release("sweep", "sweep_job", "sweep", *SYSTEMIC_RISK, once=True)
    add("minimiser", "no_minimiser", "train", own("benchmarks/timed_games.py", "WithoutMinimiser"))
    add("minimiser", "quartic", "train", own("benchmarks/timed_games.py", "Quartic"))
    add(
        "minimiser",
        "quartic_no_minimiser",
        "train",
        own("benchmarks/timed_games.py", "QuarticWithoutMinimiser"),
    )
    with_release(
        "concave", "concave", "train", own("tests/learning_games.py", "ConcaveContract"), "beta2=0.5"
    )
    with_release("rare", "rare", "train", *SYSTEMIC_RISK, "sigma=0.5")
    add("precise", "precise", "train", *SYSTEMIC_RISK, "experiment=precise")
    add("nested", "nested", "train", *SYSTEMIC_RISK, "solver=nested")
    add("nested", "tax", "train", "model=emissions_tax")
    add("nested", "tax_nested", "train", "model=emissions_tax", "solver=nested")
    for preset in CONTRACTS:
        add("contracts", preset, "train", f"model={preset}")
    add("dimensions", "m3", "train", "model=systemic_risk_3d")
    with_release("dimensions", "m30", "train", *thirty_currencies())
    add("peer", "equilibrium", "equilibrium", *(["N=64", "steps=3"] if smoke else []))
    add("peer", "peer", "peer", *(["--paths", 32, "--iterations", 1] if smoke else []))

    agents, time_steps, steps = (32, 5, 2) if smoke else (2048, 100, 10)
    for name, more_agents, more_time in [("step", 1, 1), ("step_10N", 10, 1), ("step_10T", 1, 10)]:
        size = f"N={agents * more_agents}", f"time_steps={time_steps * more_time}"
        add("scaling", name, "step_cost", *size, f"steps={steps}")
    crowd = 1000 if smoke else 100_000
    add("scaling", "large_N", "train", *SYSTEMIC_RISK, f"N={crowd}", "steps=10", once=True)
    add("sharing", "alone", "together", *SYSTEMIC_RISK, copies=1)
    add("sharing", "side_by_side", "together", *SYSTEMIC_RISK, copies=2)
    add("startup", "help", "help", "--help")
    add("startup", "typo", "typo", "gama=10")
    add("floor", "floor", "floor", *(["N=64", "steps=2"] if smoke else []), once=True)

    for iterations in (1,) if smoke else (50, 200):
        add("curves", f"baseline_{iterations}", "baseline", "--iterations", iterations, once=True)
    for budget in (3,) if smoke else (10, 20, 40, 160):
        add("curves", f"default_{budget}", "train", *SYSTEMIC_RISK, f"steps={budget}", once=True)
    return found
