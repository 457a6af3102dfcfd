"""What the optimum is compared with: no policy, and the best flat one."""

import math

import torch

from stackelberg_mfg.analysis.finding import Finding, NotApplicable, with_stderr
from stackelberg_mfg.analysis.subject import Subject, Task, cost_of, failures_of
from stackelberg_mfg.analysis.variants import without_payment
from stackelberg_mfg.analysis.wage import flat_wage
from stackelberg_mfg.engine.score import Estimate
from stackelberg_mfg.equations.payment_bounds import payment_range
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.preparation import has_principal, in_double_precision


def unregulated_cost(subject: Subject) -> Finding:
    game = subject.game
    if not has_principal(game):
        raise NotApplicable("the game has neither a policy nor a payment, so the run is itself unregulated")
    level, notes = _no_policy(game)
    unpaid = without_payment(game) if game.payment else game
    (solution,) = subject.solve(Task(unpaid, level if game.policy_dim else None))
    cost = cost_of(solution)
    if game.payment:
        equations = in_double_precision(game)
        wage = float(flat_wage(equations, torch.tensor(solution.curves["mean_value"][0]).double()))
        low, high = payment_range(equations) or (-math.inf, math.inf)
        if wage > high:
            raise NotApplicable("agents accept no flat wage within payment_bounds")
        wage = max(wage, low)
        cost = Estimate(cost.value + wage, cost.stderr)
        notes.append(f"Agents get the lowest flat wage that they accept, which costs {wage:.5g}.")
    values = with_stderr("unregulated_cost", cost) | {"unregulated_policy": level}
    return Finding(values, [*notes, *solution.certificate.notices], failures_of([solution]))


def best_constant_cost(subject: Subject) -> Finding:
    game = subject.game
    if game.payment:
        raise NotApplicable("the game has a payment, which is compared with the first best instead")
    if not game.policy_dim:
        raise NotApplicable("the game has no policy")
    flat = subject.settings.policy == "constant" and subject.settings.solver != "penalty"
    solution = subject.solution if flat else subject.solve(Task(game, policy="constant"))[0]
    level = [float(solution.curves[f"policy_{i}"][0]) for i in range(game.policy_dim)]
    values = with_stderr("best_constant_cost", cost_of(solution)) | {"best_constant_policy": level}
    return Finding(values, list(solution.certificate.notices), failures_of([solution]))


def _no_policy(game: BaseGame) -> tuple[list[float], list[str]]:
    """The game's `unregulated_policy`, or zero, as far as the bounds allow."""
    stated = getattr(game, "unregulated_policy", None)
    wanted = torch.as_tensor(0.0 if stated is None else stated, dtype=torch.float64).cpu()
    wanted, bounds = (
        wanted.expand(game.policy_dim),
        game.bare_copy().to("cpu", wanted.dtype).engine().policy_bounds,
    )
    level = wanted if bounds is None else wanted.clamp(*bounds)
    if level.equal(wanted):
        return level.tolist(), []
    return level.tolist(), [
        f"policy_bounds exclude {wanted.tolist()}, so the nearest policy stands for none."
    ]
