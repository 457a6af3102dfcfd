"""What an answer is shown beside: the exact optimum, and the equilibrium without a regulator."""

import numpy as np
import torch

from stackelberg_mfg.engine.design import Design
from stackelberg_mfg.engine.lagrangian import Lagrangian
from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.engine.rule import as_rule
from stackelberg_mfg.engine.score import Curves, Score, curves_of
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.exact import ExactSolution, exact_solution
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.numerics.search import NoWayBack, Search


def exact_optimum(game: BaseGame, strategy: Strategy) -> ExactSolution | None:
    """The closed forms are optima over policies of time alone, so they say nothing of other problems."""
    comparable = strategy.rule is None and (strategy.policy is None or strategy.policy_reads == "t")
    return exact_solution(game) if comparable else None


def errors_against(exact: ExactSolution | None, score: Score) -> dict[str, float | None]:
    errors: dict[str, float | None] = dict.fromkeys(
        ["exact_principal_cost", "cost_error", "policy_error", "effort_error"]
    )
    if exact is None:
        return errors
    errors["exact_principal_cost"] = float(exact.principal_cost)
    errors["cost_error"] = score.principal_cost.value - float(exact.principal_cost)
    if names := [name for name in exact.curves if name.startswith("policy_")]:
        errors["policy_error"] = float(
            np.sqrt(np.mean([(score.curves[n] - exact.curves[n]) ** 2 for n in names]))
        )
    names = [name for name in exact.curves if name.startswith("mean_control_")]
    if (effort := float(np.linalg.norm([exact.curves[name] for name in names]))) > 1e-9:
        errors["effort_error"] = (
            float(np.linalg.norm([score.curves[n] - exact.curves[n] for n in names])) / effort
        )
    return errors


def unregulated_curves(game: BaseGame) -> Curves:
    """A finite game's equilibrium under its `unregulated_policy` and no payment. Empty if there is none."""
    policy, engine = getattr(game, "unregulated_policy", None), game.engine()
    if policy is None or not engine.exact:
        return {}
    response = Design(engine, "feedforward", "t", 1, 4).response(reads_value=False)
    lagrangian = Lagrangian(Strategy(response, rule=as_rule(policy, engine)).to(engine.like), engine)
    noise, layout, search = engine.draw(Size(1), 0), lagrangian.layout(engine), Search(tolerance=1e-3)
    try:
        while not search.done:
            evaluation = lagrangian.measure(engine, noise)
            lagrangian.move_to(search.advance(evaluation, layout), evaluation.follower_metric)
    except NoWayBack:
        return {}
    with torch.no_grad():
        return {} if search.inner.exhausted else curves_of(engine, engine.rollout(lagrangian.strategy, noise))
