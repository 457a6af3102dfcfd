"""Solve generated games, and score each policy against a search on finer nodes.

python benchmarks/generated.py --seeds 1000 1100 [--solver lagrangian] [--features]
"""

import argparse
import json
import logging
import math
import statistics
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from generated_features import with_features
from generated_games import generate

import stackelberg_mfg as smfg
from stackelberg_mfg.bellman.choosing import discretise
from stackelberg_mfg.bellman.principal.descent import Choice
from stackelberg_mfg.bellman.principal.local_search import FINE
from stackelberg_mfg.bellman.principal.optimality import finish
from stackelberg_mfg.bellman.principal.policies import Policies
from stackelberg_mfg.bellman.principal.policy_search import PolicySearch
from stackelberg_mfg.bellman.principal.progress import Progress
from stackelberg_mfg.preparation import in_double_precision

# A converged policy is wrong if it misses more of the principal's gain than this.
WRONG = 0.005
_RANDOM_STARTS = 3


@torch.no_grad()
def missed_share(game, policy, seed):
    """Of the gain over no policy. The best is sought from this policy, from none and from random ones."""
    game = in_double_precision(game)
    nodes, policies = discretise(game), Policies.of(game, constant=False, own_end=False)
    search, random = PolicySearch(nodes, policies, False, None, None), np.random.default_rng(seed)

    def choice(weights, start, level):
        return Choice(weights, nodes.fit(policies.policy(weights), start, FINE, True, level))

    own = choice(policies.nearest(torch.from_numpy(np.r_[policy, policy[-1:]])), None, 2)
    unregulated = choice(search.zero, None, 2).cost
    progress = Progress(reference=unregulated, slight=abs(unregulated - own.cost) + 1e-9)
    best = finish(replace(search.descent(progress, 1e-5, nodes.scans_cheaply), most_steps=25).run(own)).cost
    for size in (0, *(3.0**power for power in range(_RANDOM_STARTS))):
        knots = random.normal(size=4) * size + random.normal() * size
        table = torch.from_numpy(np.interp(np.linspace(0, 3, policies.rows), range(4), knots))
        start = choice((table[:, None, None] * search.scale.unit).clamp(policies.low, policies.high), None, 0)
        end = finish(replace(search.descent(progress, 1e-3, nodes.scans_cheaply), most_steps=25).run(start))
        if end.cost < best + 0.05 * progress.slight and search.distance(end.weights, own.weights) > 0.15:
            best = min(best, choice(end.weights, end.solved.start, 2).cost)
    gain = unregulated - best
    return (own.cost - best) / gain if gain > 1e-7 * abs(best) else float(own.cost > best + 1e-6 * abs(best))


def run(seed, solver, scored=True, features=False):
    game = with_features(generate(seed), seed) if features else generate(seed)
    row = {"seed": seed, "game": type(game).__doc__}
    began, began_cpu = time.perf_counter(), time.process_time()
    try:
        solution = smfg.solve(game, solver=solver)
    except (smfg.InputError, smfg.DivergenceError) as error:
        return row | {"verdict": "failed", "failures": [str(error)], "seconds": time.perf_counter() - began}
    summary = solution.summary()
    row |= {"seconds": time.perf_counter() - began, "cpu_seconds": time.process_time() - began_cpu}
    row |= {
        key: summary[key] for key in ("solver", "principal_cost", "failures", "equilibria", "missed_gain")
    }
    if summary["status"] == "converged":
        row["missed"] = (
            missed_share(game, solution.policy(solution.curves["t"]), seed) if scored else math.nan
        )
        return row | {"verdict": "wrongly converged" if row["missed"] > WRONG else "converged"}
    return row | {"verdict": "several equilibria" if _really_several(solution) else "not converged"}


def _really_several(solution):
    """Each was solved on fine nodes with every control tried, so they are equilibria if they differ."""
    means = [
        np.array([c for name, c in one.curves.items() if "state" in name]) for one in solution.equilibria
    ]
    return any(np.abs(other - means[0]).max() > 0.02 for other in means[1:])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1100), metavar=("FIRST", "END"))
    parser.add_argument("--solver", default="auto")
    parser.add_argument("--features", action="store_true", help="add one or two features to each game")
    parser.add_argument("--unscored", action="store_true", help="skip the search on finer nodes")
    parser.add_argument("--output", type=Path, default=Path("outputs/generated.jsonl"))
    given = parser.parse_args()
    torch.set_num_threads(1)
    logging.getLogger("stackelberg_mfg").setLevel(logging.ERROR)
    given.output.parent.mkdir(parents=True, exist_ok=True)
    rows = []
    with given.output.open("w") as file:
        for seed in range(*given.seeds):
            rows.append(row := run(seed, given.solver, not given.unscored, given.features))
            print(json.dumps(row), file=file, flush=True)
            facts = f"{row['seconds']:.1f} s, {row.get('solver')}, missed {row.get('missed', math.nan):.1e}"
            print(f"{seed}: {row['verdict']}, {facts}", *(text[:130] for text in row["failures"]), flush=True)
    verdicts = [row["verdict"] for row in rows]
    print(", ".join(f"{verdicts.count(verdict)} {verdict}" for verdict in sorted(set(verdicts))))
    print(f"Median {statistics.median(row['seconds'] for row in rows):.1f} s")


if __name__ == "__main__":
    main()
