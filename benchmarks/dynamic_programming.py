"""Time `solver=bellman` on the games of tests/cases, and at ten times the size. Prints a Markdown table.

Each case runs in a process of its own, on one thread. Name some cases to run only those.
"""

import logging
import resource
import subprocess
import sys
import time
from functools import partial
from importlib import import_module
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))


def case(module, name, rule=None, **parameters):
    def build():
        home = "stackelberg_mfg.models" if module is None else f"cases.{module}"
        found = getattr(import_module(home), name)
        return (found(parameters["places"])() if module == "ring" else found(**parameters)), rule

    return build


# With the cost that an independent program gives, unless there is a closed form.
CASES = {
    "braess_toll": (case("braess_toll", "BraessToll"), 7.80347),
    "cold_crowd": (case("cold_crowd", "ColdCrowd", 0.2), 6.89288),
    "cyber_subsidy": (case("cyber_subsidy", "CyberSubsidy"), 4.5132),
    "s_shaped_effort": (case("s_shaped_effort", "SShapedEffort", 1.0), 2.88660),
    "seird_contacts": (case("seird_contacts", "SeirdContacts"), 8.36338),
    "two_doors": (case("two_doors", "TwoDoors", 0.0), 2 / 3),
    "ring_100": (case("ring", "ring", 0.5, places=100), 0.83930),
    "ring_1000": (case("ring", "ring", 0.5, places=1000), 0.95059),
    "beach_bar": (case(None, "BeachBar"), 16.031492),
    "systemic_risk": (case(None, "SystemicRisk"), None),
    "emissions_tax": (case(None, "EmissionsTax"), None),
    "systemic_risk_2d": (case(None, "SystemicRisk", dt=0.1, a=[1, 0.5], x0=0.5), None),
    "shortfall": (case("shortfall", "Shortfall"), 0.5328),
    "far_prize": (case("far_prize", "FarPrize", 0.0), 2.967),
    "ridge_1d": (case("ridge", "Ridge", 0.0, x0=[0.0]), -0.10120),
    "ridge_2d": (case("ridge", "Ridge", 0.0, x0=[0.0, 0.0]), -0.10120),
}


def solve(name):
    import stackelberg_mfg as smfg

    logging.getLogger("stackelberg_mfg").setLevel(logging.ERROR)
    game, rule = CASES[name][0]()
    run = partial(smfg.solve, game) if rule is None else partial(smfg.solve_equilibrium, game, rule)
    began = time.perf_counter()
    summary = run(solver="bellman").summary()
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    error = "" if summary["policy_error"] is None else f"{summary['policy_error']:.1e}"
    cells = [
        f"{summary['principal_cost']:.7g}",
        f"{CASES[name][1] or summary['exact_principal_cost']:.7g}",
        error,
        f"{summary['train_seconds']:.1f}",
        f"{seconds:.1f}",
        f"{peak:.0f}",
        summary["status"],
    ]
    print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


def scaling():
    """One equilibrium of the tax game from rest, on a given mesh."""
    import torch

    from stackelberg_mfg.bellman.agent.control_problem import table_policy
    from stackelberg_mfg.bellman.choosing import discretise
    from stackelberg_mfg.bellman.equilibrium.solve import equilibrium
    from stackelberg_mfg.bellman.nodes.mesh import Mesh
    from stackelberg_mfg.models import EmissionsTax

    for index, (dates, nodes) in enumerate([(100, 160), (100, 160), (1000, 160), (100, 1600)]):
        game = EmissionsTax(dt=2 / dates).double()
        policy = table_policy(torch.full((dates + 1, 1, 1), 0.8, dtype=torch.float64))
        problem = discretise(game).problem(policy, Mesh((-1.0,), (4 / nodes,), (nodes,)))
        began = time.perf_counter()
        equilibrium(problem, policy, None, 1e-7)
        if index:  # The first pays for imports.
            print(f"{dates} dates and {nodes} nodes: {time.perf_counter() - began:.2f} s", flush=True)


def main():
    if sys.argv[1:2] == ["--here"]:
        import torch

        torch.set_num_threads(1)
        return scaling() if sys.argv[2] == "scaling" else solve(sys.argv[2])
    print("| Game | Cost | Reference | Policy error | Training (s) | In all (s) | Peak (MB) | Status |")
    print("|---" * 8 + "|", flush=True)
    for name in sys.argv[1:] or [*CASES, "scaling"]:
        subprocess.run([sys.executable, __file__, "--here", name], check=True)
    return None


if __name__ == "__main__":
    main()
