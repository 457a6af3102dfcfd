"""The optimal cost in continuous time. Euler's scheme errs by c·dt, which two time steps cancel."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.analysis.finding import Finding, NotApplicable, with_stderr
from stackelberg_mfg.analysis.subject import Subject, Task, cost_of, failures_of
from stackelberg_mfg.analysis.variants import with_parameters
from stackelberg_mfg.bellman.answer import BellmanAnswer
from stackelberg_mfg.bellman.discretisation.multiplicity import curves_of
from stackelberg_mfg.bellman.principal.optimality import finish
from stackelberg_mfg.engine.score import Array, Curves, Estimate
from stackelberg_mfg.models.discrete_game import DiscreteGame
from stackelberg_mfg.solution import Solution

_POLISHING_STEPS = 4


def continuous_time_cost(subject: Subject) -> Finding:
    game, task = subject.game, subject.task
    if isinstance(game, DiscreteGame):
        raise NotApplicable("a DiscreteGame is played in discrete time, and has no continuous limit")
    rule = _at_half_steps(task.rule) if isinstance(task.rule, Tensor) else task.rule
    coarse, fine = subject.solve(task, Task(with_parameters(game, {"dt": game.dt / 2}), rule, task.policy))
    whole, half = cost_of(coarse), cost_of(fine)
    limit = Estimate(2 * half.value - whole.value, math.hypot(2 * half.stderr, whole.stderr))

    # Without a policy, the principal's choice shows in the effort that she buys.
    name = "policy" if game.policy_dim else "mean_control"
    before, after = _columns(coarse, name), _columns(fine, name)
    change, size = _rms(after[::2] - before), _rms(before)
    details = {
        "dt": game.dt,
        **with_stderr("cost_at_dt", whole),
        **with_stderr("cost_at_half_dt", half),
        "policy_change": change,
        "relative_policy_change": change / size if size > 1e-3 * change else None,
        "compared": name,
        "at_dt": before.T.tolist(),
        "at_half_dt": after.T.tolist(),
    }
    notes = []
    if coarse is not subject.solution:
        notes.append(f"Both time steps were solved with solver={coarse.settings.solver}.")
    if abs(half.value - whole.value) > 0.1 * subject.stake + 3 * limit.stderr:
        notes.append(
            "Halving dt changes the cost by over a tenth of what is at stake, so the extrapolation is rough. "
            "Solve with a smaller dt."
        )
    values = with_stderr("continuous_time_cost", limit) | {"continuous_time": details}
    return Finding(values, notes, failures_of([one for one in (coarse, fine) if one is not subject.solution]))


def _at_half_steps(table: Tensor) -> Tensor:
    between = (table[:-1] + table[1:]) / 2
    return torch.cat([torch.stack([table[:-1], between], 1).flatten(0, 1), table[-1:]])


def _columns(solution: Solution, name: str) -> Array:
    count = solution.game.policy_dim if name == "policy" else solution.game.control_dim
    curves = _polished_curves(solution)
    return np.stack([curves[f"{name}_{i}"] for i in range(count)], 1)


@torch.no_grad()
def _polished_curves(solution: Solution) -> Curves:
    """A search on tables stops where the cost is right. The policy's change is smaller than that leaves."""
    answer = solution._answer
    if type(answer) is not BellmanAnswer or answer.search.rule or not answer.solved.found:
        return solution.curves
    descent = answer.search.descent(answer.progress, 1e-10, answer.solved.flow.controls.shape[1] > 1)
    return curves_of(finish(replace(descent, most_steps=_POLISHING_STEPS).run(answer.choice)).solved)


def _rms(table: Array) -> float:
    return float(np.sqrt((table**2).sum(1).mean()))
