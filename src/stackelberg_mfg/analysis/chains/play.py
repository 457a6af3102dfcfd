"""An answer with finitely many states as tables, whichever solver found it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.analysis.finding import NotApplicable
from stackelberg_mfg.analysis.subject import Subject
from stackelberg_mfg.bellman.agent.contract import Contract
from stackelberg_mfg.bellman.agent.control_problem import Policy
from stackelberg_mfg.bellman.answer import BellmanAnswer
from stackelberg_mfg.bellman.choosing import discretise
from stackelberg_mfg.bellman.equilibrium.mean_field import Flow
from stackelberg_mfg.bellman.nodes.chain import Chain
from stackelberg_mfg.certificate.on_tables import policy_of
from stackelberg_mfg.equations.declarations import declared
from stackelberg_mfg.equations.payment_bounds import payment_range
from stackelberg_mfg.equations.shared import has_market, has_stock
from stackelberg_mfg.preparation import in_double_precision


class Outcome(NamedTuple):
    """Costs leave the payment out. `masses` holds the law on each date, each made from the one before."""

    masses: list[Tensor]
    agents: Tensor
    principal: Tensor
    possible: bool


class Play:
    @torch.no_grad()
    def __init__(self, subject: Subject) -> None:
        answer = subject.answer
        if has_market(subject.game) or has_stock(subject.game):
            raise NotApplicable("in a finite game, prices and stocks are known only along the equilibrium")
        if declared(subject.game, "risk"):
            raise NotApplicable("a risk-sensitive agent's cost is no mean over paths")
        if subject.game.payment and payment_range(subject.game) and not answer.on_tables:
            raise NotApplicable("a finite game's bounded payment must come from solver=bellman")
        if isinstance(answer, BellmanAnswer):
            self.problem, self.policy, self.flow = (
                answer.solved.problem,
                answer.solved.policy,
                answer.solved.flow,
            )
        else:
            nodes, self.policy = discretise(in_double_precision(subject.game)), policy_of(answer)[0]
            self.problem = nodes.problem(self.policy)
            self.flow = nodes.start_near(answer.queries, self.policy).flow
        assert isinstance(self.problem.space, Chain)
        self.chain, self.game, self.dates = self.problem.space, self.problem.game, self.problem.dates
        self.entropy: list[float] = self.problem.entropy.expand(self.dates, 1, 1).flatten().tolist()
        self.earnings = torch.zeros_like(self.flow.mass)
        # A contract on tables is a part of the terminal costs already.
        if self.game.payment and not isinstance(self.policy, Contract):
            self.earnings = self._earnings(subject)

    def _earnings(self, subject: Subject) -> Tensor:
        """A payment sums an amount for each date and state. Paths that differ on one date show its worth."""
        dates, states = self.dates + 1, len(self.chain.x)
        paths = np.kron(np.eye(dates, dtype=int), np.arange(states))
        paid = subject.answer.queries.payment(paths).double().cpu().view(dates, 1, states)
        worth: Tensor = self.game.utility(paid)
        return worth - worth[0, 0, 0] * (1 - 1 / dates)

    def outcome(self, controls: Tensor, probabilities: Tensor, policy: Policy) -> Outcome:
        """If all agents choose thus. It has a gradient, which also flows through the crowd."""
        problem, chain, choices = self.problem, self.chain, Flow(self.flow.mass, controls, probabilities)
        masses, own, means = (
            [chain.initial.clone().requires_grad_()],
            problem.own_controls(choices),
            choices.mean_controls,
        )
        agents, possible, entropy = chain.initial.new_zeros(()), True, self.entropy
        for date, shares in enumerate(probabilities.unbind()):
            facing = problem.against(masses[-1].expand(self.dates + 1, 1, -1), means, policy)
            (cost,), (motion,) = facing.stage(
                own[date : date + 1] if len(own) > 1 else own, slice(date, date + 1)
            )
            occupation = masses[-1] * shares
            cost = torch.where(occupation > 0, cost + entropy[date] * shares.clamp_min(1e-300).log(), 0)
            agents = agents + (occupation * cost).sum()
            possible &= bool((chain.possible(motion) | (occupation <= 1e-12)).all())
            masses.append(masses[-1] + chain.net_inflow((chain.like_motion(occupation) * motion).sum(0)))
        flow = Flow(torch.stack(masses)[:, None], controls, probabilities)
        terminal = problem.facing(flow, policy).terminal()
        agents = agents + torch.where(flow.mass[-1:] > 0, flow.mass[-1:] * terminal, 0).sum()
        return Outcome(masses, agents, problem.principal_cost(flow, policy), possible)
