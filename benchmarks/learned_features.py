"""Solve the games that need learned features, and set each beside its truth.

python benchmarks/learned_features.py [CASE ...] [--seed 0]
"""

import argparse
import resource
import sys
import time
from functools import partial
from pathlib import Path

import torch

import stackelberg_mfg as smfg

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import learning_games as games
from references import concave_contract


def ridge(m, seed):
    solution = smfg.solve_equilibrium(games.Ridge(x0=[0.0] * m), 0.0, solver="lagrangian", seed=seed)
    return solution, lambda: f"true cost {games.ridge_by_grid(0.05)[0]:.5f}"


def hundred(seed):
    return smfg.solve_equilibrium(games.Hundred(), 0.0, seed=seed), lambda: f"true cost {games.HUNDRED_COST}"


def stackelberg(game_class, m, seed):
    solution = smfg.solve(game_class(x0=[0.0] * m), solver="lagrangian", seed=seed)
    missed = partial(games.missed_share, game_class(x0=0.0), solution.curves["policy_0"])
    return solution, lambda: f"misses {missed():.3%} of the gain"


def paid_ridge(seed):
    return smfg.solve(games.PaidRidge(), seed=seed), lambda: f"true cost {games.ridge_by_grid(0.05)[0]:.5f}"


def contract(seed):
    game = games.ConcaveContract(beta2=0.5)
    solution = smfg.solve(game, solver="lagrangian", network="lstm", seed=seed)
    return (
        solution,
        lambda: f"true cost {concave_contract.solve(**game.parameter_values()).principal_cost:.5f}",
    )


CASES = {
    **{f"ridge_{m}": partial(ridge, m) for m in (1, 3, 10, 30)},
    "hundred": hundred,
    "shortfall": partial(stackelberg, games.Shortfall, 1),
    "rotated_quota": partial(stackelberg, games.RotatedQuota, 10),
    "paid_ridge": paid_ridge,
    "concave_contract": contract,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"among {', '.join(CASES)}; by default, all")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    if unknown := set(given.cases) - CASES.keys():
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    torch.set_num_threads(1)
    for name in given.cases or CASES:
        began = time.process_time()
        solution, truth = CASES[name](given.seed)
        seconds = time.process_time() - began
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"{name}: {solution.status}, cost {solution.principal_cost:.5f} ± "
            f"{solution.principal_cost_stderr:.5f}, {truth()}; exploitability "
            f"{solution.certificate.relative_exploitability:.1e}; {solution.game.solver.step} steps, "
            f"{seconds:.0f} s of CPU, peak so far {peak:.1f} GB",
            flush=True,
        )


if __name__ == "__main__":
    main()
