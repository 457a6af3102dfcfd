"""Equilibria of discrete games beside MFGLib, judged by its own exploitability score.

MFGLib is installed into an environment of its own, which also sees this one's packages. Times are CPU
seconds on one thread. Each of its algorithms runs over a grid of step sizes, and the best run counts. Neither
that tuning nor its scoring of the iterates is on its clock.
"""

import argparse
import math
import subprocess
import sys
import sysconfig
import time
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import mfglib_games as games
import numpy as np
import torch

import stackelberg_mfg as smfg
from stackelberg_mfg.api import fit

PEER = "mfglib==0.3.0"
GOAL = 1e-4
# Its environment and arguments, and our game. Each is at its default size, and the two tiny ones also larger.
CASES = [
    ("beach_bar", {}, games.Beach()),
    ("beach_bar", {"T": 14, "n": 20, "bar_loc": 10}, games.Beach(horizon=15, places=20, bar=10)),
    ("rock_paper_scissors", {}, games.RockPaperScissors()),
    ("rock_paper_scissors", {"T": 10}, games.RockPaperScissors(horizon=11)),
    ("susceptible_infected", {}, games.Infection()),
    ("building_evacuation", {}, games.Evacuation()),
]
# Two of its algorithms build dense matrices over all dates and states, of which one step outlasts the cap.
MOST_DENSE = 500


class Run(NamedTuple):
    """Runs sort from best to worst: by the time to the goal, and then by the least exploitability."""

    to_goal: float
    exploitability: float
    seconds: float
    index: int


def algorithms(env) -> list:
    from mfglib import alg

    found = [alg.OnlineMirrorDescent(step) for step in (1.0, 0.3, 3.0, 0.1, 0.03)]
    found += [alg.PriorDescent(eta, inner) for eta in (0.3, 1.0, 3.0, 10.0) for inner in (1, 5)]
    found += [alg.FictitiousPlay(step) for step in (0.0, 0.1)]
    if env.n_states * (env.T + 1) <= MOST_DENSE:
        found += [alg.OccupationMeasureInclusion(step) for step in (0.1, 0.03, 0.01, 0.003)]
        found += [alg.MFOMO(optimizer={"name": "Adam", "config": {"lr": rate}}) for rate in (0.1, 0.01)]
    return found


def iterates(algorithm, env):
    """Each strategy, with the time that it took."""
    if not hasattr(algorithm, "step_next_state"):
        # This one cannot be stepped, so it is started again with twice the iterations.
        for power in range(3, 20):
            began = time.process_time()
            strategies = algorithm.solve(env, max_iter=2**power, atol=GOAL, rtol=None)[0]
            yield strategies[-1], (time.process_time() - began) / 2
    state = algorithm.init_state(env, torch.ones(env.T + 1, *env.S, *env.A) / env.n_actions)
    while True:
        began = time.process_time()
        state = algorithm.step_next_state(state, None, None)
        yield state.pi, time.process_time() - began


def run_theirs(name: str, arguments: dict, index: int, cap: float) -> Run:
    from mfglib.env import Environment
    from mfglib.scoring import exploitability_score

    judge = getattr(Environment, name)(**arguments)
    algorithm = algorithms(judge)[index]
    # Its projection returns single precision, whatever the default.
    single = type(algorithm).__name__ == "OccupationMeasureInclusion"
    torch.set_default_dtype(torch.float32 if single else torch.float64)
    env, seconds, least, scored = getattr(Environment, name)(**arguments), 0.0, math.inf, 0.0
    for strategy, took in iterates(algorithm, env):
        seconds += took
        if seconds > 1.05 * scored:
            least, scored = min(least, abs(exploitability_score(env, strategy))), seconds
        if least <= GOAL or seconds > cap or not strategy.isfinite().all():
            break
    torch.set_default_dtype(torch.float64)
    return Run(seconds if least <= GOAL else math.inf, least, seconds, index)


def best_of_theirs(name: str, arguments: dict, count: int, trial: float, cap: float) -> Run:
    runs: list[Run] = []
    for index in range(count):
        runs.append(run_theirs(name, arguments, index, min(trial, min(runs).to_goal if runs else trial)))
    if min(runs).to_goal == math.inf:
        runs += [run_theirs(name, arguments, run.index, cap) for run in sorted(runs)[:2]]
    return min(runs)


def run_ours(game: smfg.DiscreteGame) -> tuple[smfg.Solution, float, float]:
    """The solution, the time to train, and the time with the checks and the certificate."""
    began = time.process_time()
    prepared = smfg.prepare(game)
    checked = time.process_time()
    fit(prepared)
    trained = time.process_time()
    solution = smfg.Solution.from_game(prepared)
    assert solution.certificate is not None
    return solution, trained - checked, time.process_time() - began


def compare(trial: float, cap: float) -> None:
    import mfglib.alg  # noqa: F401 (its scoring can be imported only after this)
    from mfglib.env import Environment
    from mfglib.scoring import exploitability_score

    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    run_ours(games.Beach())  # The first run pays for imports.
    print(
        "| Environment | Its best algorithm | Its time to 1e-4 | Our training | Times as fast "
        "| With checks and certificate | Our exploitability | Status |\n" + "|---" * 8 + "|"
    )
    for name, arguments, game in CASES:
        env = getattr(Environment, name)(**arguments)
        solution, seconds, whole = run_ours(game)
        strategy = torch.tensor(solution.control(np.arange(game.horizon))).view(env.T + 1, *env.S, *env.A)
        best = best_of_theirs(name, arguments, len(algorithms(env)), trial, cap)
        theirs, ratio = f"{best.seconds:.3f} s", f"{best.seconds / seconds:.1f}"
        if best.to_goal == math.inf:
            theirs, ratio = f"Only {best.exploitability:.1e} in {best.seconds:.1f} s", f"Over {ratio}"
        label = f"{name}({', '.join(f'{key}={value}' for key, value in arguments.items())})"
        print(
            f"| `{label}` | `{algorithms(env)[best.index]}` | {theirs} | {seconds:.3f} s | {ratio} "
            f"| {whole:.2f} s | {exploitability_score(env, strategy):.1e} | {solution.status} |",
            flush=True,
        )


def peer_interpreter(folder: Path) -> Path:
    python, ready = folder / "bin" / "python", folder / "ready"
    if not ready.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        packages = Path(sysconfig.get_path("purelib", vars={"base": folder}))
        ours = sysconfig.get_path("purelib")
        (packages / "ours.pth").write_text(f"import site; site.addsitedir({ours!r})\n", encoding="utf-8")
        subprocess.run([python, "-m", "pip", "install", "--quiet", PEER], check=True)
        ready.touch()
    return python


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    outputs = Path(__file__).resolve().parents[1] / "outputs"
    parser.add_argument("--environment", type=Path, default=outputs / "benchmark" / "mfglib-environment")
    parser.add_argument("--trial", type=float, default=0.6, help="seconds for each of its settings")
    parser.add_argument("--cap", type=float, default=8.0, help="seconds for the two best, if none got there")
    options = parser.parse_args()
    if find_spec("mfglib") is None:
        python = peer_interpreter(options.environment.expanduser().absolute())
        if python == Path(sys.executable):
            sys.exit(f"{python} has no mfglib. Delete that environment, and run this again.")
        return subprocess.run([python, __file__, *sys.argv[1:]], check=False).returncode
    compare(options.trial, options.cap)
    return 0


if __name__ == "__main__":
    sys.exit(main())
