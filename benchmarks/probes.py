"""Measurements through the Python API: `probes.py FUNCTION key=integer ...` prints one line of JSON."""

import json
import resource
import sys
import timeit
from collections import Counter

import numpy as np
import psutil
import torch
from measure import MEGABYTES_PER_RSS_UNIT
from torch.utils._python_dispatch import TorchDispatchMode

import stackelberg_mfg as smfg
from stackelberg_mfg.api import fit, prepare
from stackelberg_mfg.exact import systemic_risk
from stackelberg_mfg.models import SystemicRisk


def equilibrium(**settings: int) -> dict:
    """The game of peer.py. The error is the value gradient's, in relative L2 over the equilibrium's law."""
    game, policy = SystemicRisk(a=2, epsilon=10, c=0.1, T=1, dt=0.01, x0=0, x0_std=2), 1.0
    solution, exact = smfg.solve_equilibrium(game, policy, **settings), systemic_risk.response(game, policy)
    normals = np.random.default_rng(0).normal(size=(2000, 1))
    errors, sizes = 0.0, 0.0
    for n in range(game.time_steps):
        x = np.vstack([normals, -normals]) * exact.variance[n] ** 0.5
        # The control is λ(X̄ − x) less the value gradient, and X̄ = 0.
        gradient = -policy * x - np.asarray(solution.control(n * game.dt, x)).reshape(x.shape)
        exact_gradient = (exact.feedback[n] - policy) * x
        errors += ((gradient - exact_gradient) ** 2).sum()
        sizes += (exact_gradient**2).sum()
    summary = solution.summary()
    return {key: summary[key] for key in ("status", "train_seconds", "steps")} | {
        "error": (errors / sizes) ** 0.5
    }


def step_cost(time_steps: int, **settings: int) -> dict:
    """A training step's time, and the memory that training takes beyond the loaded libraries."""
    _train(SystemicRisk(dt=0.5), N=16, steps=2)
    resting = psutil.Process().memory_info().rss / 1e6
    solver = _train(SystemicRisk(dt=2 / time_steps), **settings)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * MEGABYTES_PER_RSS_UNIT
    return {"step_seconds": solver.train_seconds / solver.step, "working_mb": peak - resting}


def floor(**settings: int) -> dict:
    """The mean step of a default run, with matrix products and sigmoids at full speed and the rest free."""
    solver = _train(SystemicRisk(), **settings)
    prepared = prepare(SystemicRisk(), **settings)
    with Arithmetic() as arithmetic:
        fit(prepared)
    work = {key: count / prepared.solver.step for key, count in arithmetic.work.items()}
    rates = {key: _rate(*key) for key in work}
    return {
        "step_seconds": solver.train_seconds / solver.step,
        "floor_seconds": sum(work[key] / rates[key] for key in work),
        "operations_per_step": arithmetic.operations / prepared.solver.step,
        "arithmetic": [
            {"kind": f"{key[0]}, {key[1]}", "per_step": work[key], "per_second": rates[key]} for key in work
        ],
    }


class Arithmetic(TorchDispatchMode):
    """Counts what torch executes, backwards too. FlopCounterMode misses in-place and vector products."""

    # The position of each product's left factor among the arguments.
    PRODUCTS = (
        ("mm", 0),
        ("bmm", 0),
        ("mv", 0),
        ("dot", 0),
        ("addmm", 1),
        ("baddbmm", 1),
        ("addbmm", 1),
        ("addmv", 1),
    )

    def __init__(self) -> None:
        super().__init__()
        self.work: Counter = Counter()
        self.operations = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        # Under inference mode, composites such as matmul arrive whole.
        if function.overloadpacket.__name__ in ("matmul", "linear", "einsum"):
            with self:
                if (result := function.decompose(*args, **(kwargs or {}))) is not NotImplemented:
                    return result
        name = function.overloadpacket.__name__.rstrip("_")
        self.operations += 1
        if (first := dict(self.PRODUCTS).get(name)) is not None:
            left, right = args[first : first + 2]
            self.work["matmul flops", left.dtype] += (
                2 * left.numel() * (right.shape[-1] if right.ndim > 1 else 1)
            )
        elif name == "sigmoid":
            self.work["sigmoid", args[0].dtype] += args[0].numel()
        return function(*args, **(kwargs or {}))


def _rate(kind: str, dtype: torch.dtype) -> float:
    """The best rate, on operands that fit in the cache."""
    a, out = torch.randn(512, 512, dtype=dtype), torch.empty(512, 512, dtype=dtype)
    if kind == "sigmoid":
        return a.numel() * 10 / min(timeit.repeat(lambda: torch.sigmoid(a, out=out), number=10, repeat=10))
    return 2 * 512**3 * 3 / min(timeit.repeat(lambda: torch.mm(a, a, out=out), number=3, repeat=10))


def _train(game: SystemicRisk, **settings: int):
    prepared = prepare(game, **settings)
    fit(prepared)
    return prepared.solver


if __name__ == "__main__":
    probe = {"equilibrium": equilibrium, "step_cost": step_cost, "floor": floor}[sys.argv[1]]
    print(json.dumps(probe(**{key: int(value) for key, value in (word.split("=") for word in sys.argv[2:])})))
