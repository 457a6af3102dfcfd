"""The flat wage at which agents accept, and the units of money and utility that a search works in."""

import copy
import math
from dataclasses import dataclass

import torch

from stackelberg_mfg.bellman.agent.contract import Contract
from stackelberg_mfg.bellman.agent.control_problem import Policy
from stackelberg_mfg.bellman.discretisation.base import Discretisation, Solved
from stackelberg_mfg.equations.payment_bounds import payment_range
from stackelberg_mfg.numerics.ladder import rising_root, size_with_effect


@torch.no_grad()
def shortfall_of(solved: Solved) -> float:
    """By how much the agents' cost exceeds κ."""
    return float(solved.problem.agent_cost(solved.flow, solved.policy)) - float(solved.problem.game.kappa)


@dataclass(frozen=True)
class Wage:
    """`level` is the least flat payment within `bounds` that agents accept under `policy`, or else the most.

    `utility` is about what it costs an agent to move noticeably, and `money` is worth that much to her.
    """

    policy: Policy
    bounds: tuple[float, float]
    level: float
    utility: float
    money: float

    @classmethod
    @torch.no_grad()
    def measure(cls, nodes: Discretisation, policy: Policy) -> "Wage":
        game, nodes = nodes.game, copy.copy(nodes)
        nodes.forget()
        unpaid, (low, high) = nodes.fit(policy, None, 1e-5, False, 0), payment_range(game) or (0.0, 0.0)
        owed, start = shortfall_of(unpaid), min(max(0.0, low), high)
        level = rising_root(lambda xi: game.utility(xi.double()) - owed, start, low, high)
        if level is None:
            enough = float(game.utility(torch.tensor([start]).double())) >= owed
            level = end if math.isfinite(end := low if enough else high) else start

        problem, mass = unpaid.problem, unpaid.flow.mass[:-1].abs()
        costs = problem.facing(unpaid.flow, policy).stage(problem.controls.typical[None])[0]
        efforts = (costs - costs[:, :1]).nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
        utility = float((mass * efforts).sum()) or 1.0
        here = game.utility(torch.tensor([level]).double())
        money = size_with_effect(
            lambda sizes: (game.utility(level + sizes.double()) - here) / utility, math.inf
        )
        money = money or max(abs(level), 1.0)
        share = min(1.0, (high - low) / (2 * money))
        return cls(policy, (low, high), level, share * utility, share * money)

    @property
    def price(self) -> float:
        """Of utility, where no bound is in the way."""
        return self.money / self.utility

    @property
    def contract(self) -> Contract:
        return Contract(self.policy, lambda x: torch.full_like(x[:, 0], self.level))

    @torch.no_grad()
    def with_lump_sum(self, solved: Solved) -> float:
        """About her cost once agents just accept. She can take back only what the bound allows."""
        if not solved.found:
            return math.inf
        assert isinstance(solved.policy, Contract)
        room = float(solved.policy.payment(solved.problem.space.x).min()) - self.bounds[0]
        return solved.cost + max(self.price * shortfall_of(solved), -room)
