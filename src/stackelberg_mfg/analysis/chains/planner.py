"""A planner picks the controls, or the probabilities of the actions, in every state and on every date."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import Bounds, OptimizeResult, minimize
from torch import Tensor

from stackelberg_mfg.analysis.chains.play import Outcome, Play
from stackelberg_mfg.analysis.finding import Plan
from stackelberg_mfg.analysis.subject import Subject
from stackelberg_mfg.analysis.wage import flat_wage, require_within_bounds
from stackelberg_mfg.bellman.agent.contract import Contract
from stackelberg_mfg.bellman.principal.policies import Policies
from stackelberg_mfg.engine.score import Array, Estimate

_MOST_STEPS, _PATIENCE = 600, 15
# The search ends when so many steps together save less than this share of all that has been saved.
_TOLERANCE = 2e-4


class _Variable(NamedTuple):
    """A change of `unit` in each entry matters about as much."""

    start: Tensor
    low: Tensor | float
    high: Tensor | float
    unit: Tensor


def cooperation(subject: Subject) -> Plan:
    play = Play(subject)

    def cost(choices: Tensor) -> tuple[Tensor, Outcome]:
        outcome = play.outcome(*_tables(play, choices), play.policy)
        return outcome.agents - (torch.stack(outcome.masses) * play.earnings[:, 0]).sum(), outcome

    return _search(cost, [_choices(play)], subject.answer.score.control_benefit)


def first_best(subject: Subject) -> Plan:
    """She dictates the control, and pays the flat wage at which agents just accept."""
    play, variables, wages = Play(subject), [], []
    fixed = play.policy.policy if isinstance(play.policy, Contract) else play.policy
    policies = Policies.of(play.game, subject.settings.policy == "constant", own_end=True)
    if subject.answer.rule is None and play.game.policy_dim:
        rows = [subject.answer.queries.policy(date, None, None) for date in range(policies.rows)]
        table = torch.stack(rows).double().cpu()
        unit = (policies.high - policies.low).minimum(table.abs().amax((0, 1)) + 1e-3)
        shares = policies.shares(table, play.flow, play.chain.x)
        variables.append(_Variable(table, policies.low, policies.high, unit / shares.sqrt()))

    def cost(choices: Tensor, *weights: Tensor) -> tuple[Tensor, Outcome]:
        outcome = play.outcome(*_tables(play, choices), policies.policy(*weights) if weights else fixed)
        wages.append(flat_wage(play.game, outcome.agents))
        return outcome.principal + wages[-1], outcome

    plan = _search(cost, [_choices(play), *variables], subject.stake)
    require_within_bounds(play.game, wages[-1])
    return plan


def _choices(play: Play) -> _Variable:
    flow, controls = play.flow, play.problem.controls
    weight = (flow.mass[:-1] + 0.03 / len(play.chain.x)) / play.dates
    if play.chain.actions is not None:
        return _Variable(flow.probabilities, 1e-9, 1.0, weight.rsqrt())
    return _Variable(flow.controls, controls.low, controls.high, controls.unit * weight.rsqrt()[..., None])


def _tables(play: Play, choices: Tensor) -> tuple[Tensor, Tensor]:
    """The controls and their probabilities."""
    if play.chain.actions is None:
        return choices, play.flow.probabilities
    return play.flow.controls, choices / choices.sum(1, keepdim=True)


@torch.enable_grad()
def _search(cost: Callable[..., tuple[Tensor, Outcome]], variables: list[_Variable], stake: float) -> Plan:
    """By L-BFGS-B, from the equilibrium."""
    shapes = [variable.start.shape for variable in variables]
    start, low, high, unit = (
        torch.cat(
            [
                torch.as_tensor(one).double().expand(shape).flatten()
                for one, shape in zip(part, shapes, strict=True)
            ]
        )
        for part in zip(*variables, strict=True)
    )
    # SciPy's first step has length one.
    start, unit = start.clamp(low, high), unit / 30
    first, best = None, [0.0]

    def value_and_gradient(x: Array) -> tuple[float, Array]:
        nonlocal first
        step = torch.from_numpy(x).requires_grad_()
        parts = (start + unit * step).split([shape.numel() for shape in shapes])
        total, outcome = cost(*(part.view(shape) for part, shape in zip(parts, shapes, strict=True)))
        first = float(total.detach()) if first is None else first
        if not (outcome.possible and total.isfinite()):
            return 1.0, np.zeros_like(x)  # A wall, as the search began at zero.
        (gradient,) = torch.autograd.grad(total, step, materialize_grads=True)
        return (float(total.detach()) - first) / stake, gradient.nan_to_num(0, 0, 0).numpy() / stake

    def stop_when_settled(intermediate_result: OptimizeResult) -> None:
        best.append(intermediate_result.fun)
        if len(best) > _PATIENCE and best[-_PATIENCE - 1] - best[-1] < _TOLERANCE * (1e-2 - best[-1]):
            raise StopIteration

    result = minimize(
        value_and_gradient,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(((low - start) / unit).numpy(), ((high - start) / unit).numpy()),
        callback=stop_when_settled,
        options={"maxiter": _MOST_STEPS, "ftol": 1e-10, "gtol": 1e-10, "maxcor": 20},
    )
    assert first is not None
    settled = result.nit < _MOST_STEPS and result.fun <= 0
    return Plan(Estimate(first, 0.0), Estimate(-min(best) * stake, 0.0), settled)
