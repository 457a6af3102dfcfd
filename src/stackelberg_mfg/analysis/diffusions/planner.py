"""A planner adds a network to every agent's control, and minimises a simulated cost through the crowd too."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from stackelberg_mfg.analysis.diffusions.play import Correction, Play, over_agents
from stackelberg_mfg.analysis.finding import NotApplicable, Plan
from stackelberg_mfg.analysis.subject import Subject
from stackelberg_mfg.analysis.wage import flat_wage, require_within_bounds
from stackelberg_mfg.certificate.tolerances import EXPLOITABILITY
from stackelberg_mfg.engine.lagrangian import Lagrangian
from stackelberg_mfg.engine.noise import Noise
from stackelberg_mfg.engine.rollout import Rollout
from stackelberg_mfg.engine.score import Estimate
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.engine.user_units import times
from stackelberg_mfg.equations.declarations import declared
from stackelberg_mfg.equations.payment_bounds import payment_range
from stackelberg_mfg.networks import time_basis
from stackelberg_mfg.networks.network import ForwardPass, Network
from stackelberg_mfg.numerics.evaluation import Evaluation, Layout
from stackelberg_mfg.numerics.metric import Metric
from stackelberg_mfg.numerics.refinement import Refinement
from stackelberg_mfg.numerics.restarts import Restarts
from stackelberg_mfg.numerics.search import NonFiniteError, Search
from stackelberg_mfg.numerics.stopping import StoppingRule
from stackelberg_mfg.numerics.trust_region import TrustRegion

_KNOTS, _RIDGE = 20, (1e-2, 3e-2)
# Of the correction. The cost errs by about its square.
_TOLERANCE = 0.02
_MOST_STEPS, _REPLICATES = 100, 8
# The share of her saving that she may leave.
_LEFT = 0.02

Objective = Callable[[Noise, Correction | None], tuple[Tensor, Rollout]]


def cooperation(subject: Subject) -> Plan:
    play = Play(subject)
    play.require_costs()

    def mean_cost(noise: Noise, correction: Correction | None) -> tuple[Tensor, Rollout]:
        costs, rollout = play.costs(noise, correction)
        return play.mean(costs, noise.initial), rollout

    planner = _Planner(play, mean_cost, None)
    before = planner.score()
    planner.search()
    saving = Estimate.of(before - planner.score())
    settled = planner.has_settled(max(saving.value, 0.0))
    return Plan(_equilibrium_cost(subject, play), times(saving, play.units.agent_cost.unit), settled)


@torch.no_grad()
def _equilibrium_cost(subject: Subject, play: Play) -> Estimate:
    if subject.answer.on_tables:
        return Estimate(float(subject.solution.curves["mean_value"][0]), 0.0)
    samples = (play.draw(play.size, index) for index in range(_REPLICATES))
    rollouts = (play.engine.rollout(play.strategy, noise) for noise in samples)
    cost = Estimate.of(torch.stack([(one.agent_cost - one.martingale()).mean() for one in rollouts]))
    scale = play.units.values()
    return Estimate(float(scale.origin[0] + scale.unit[0] * cost.value), float(scale.unit[0] * cost.stderr))


def first_best(subject: Subject) -> Plan:
    """She dictates the control, and pays the flat wage at which agents just accept."""
    play = Play(subject)
    if declared(subject.game, "risk") and (subject.game.defines("utility") or payment_range(subject.game)):
        raise NotApplicable("a curved or bounded payment cannot insure risk-sensitive agents in full")
    game, strategy = play.equations, copy.deepcopy(play.strategy)
    if strategy.reads_value:
        # This control reads what has been promised, which no correction of the state could undo.
        strategy.response.weight.zero_()

    def total_cost(noise: Noise, correction: Correction | None) -> tuple[Tensor, Rollout]:
        rollout = play.rollout(play.unpaid, strategy, noise, correction)[0]
        return rollout.principal_cost.mean() + flat_wage(game, rollout.agent_cost.mean()), rollout

    if play.grid and subject.answer.rule is None and game.policy_dim:
        strategy = play.grid.strategy(learning=True)
    planner = _Planner(play, total_cost, strategy if strategy.policy is not None else None)
    planner.search()
    units = play.units
    settled = planner.has_settled(subject.stake / units.principal_cost.unit / 4)
    cost = Estimate.of(planner.score())
    with torch.no_grad():
        rollout = total_cost(play.draw(play.size, 0), planner.correction()[0])[1]
    require_within_bounds(game, flat_wage(game, rollout.agent_cost.mean()))
    best = Estimate(units.principal_total(cost.value), cost.stderr * units.principal_cost.unit)
    return Plan(best, Estimate(0.0, 0.0), settled)


class _Planner:
    """With a `strategy`, she also chooses its policy."""

    def __init__(self, play: Play, objective: Objective, strategy: Strategy | None) -> None:
        self.play, self.objective, engine = play, objective, play.engine
        encoder = play.encoder()
        # The features follow the crowd, wherever she takes it.
        encoder.pinned = False
        basis = time_basis.splines(engine.dates, _KNOTS)
        self.network = Network(basis, play.limit[0].alpha.shape[-1], encoder).to(engine.like)
        self.ridge = self.network.ridge(*_RIDGE)
        self.policy = Lagrangian(strategy or play.strategy, engine)
        self.policy.leaders, self.policy.multiplier = ["policy"] * (strategy is not None), None
        for weight in self.policy.weights():
            weight.requires_grad_()

    def search(self) -> None:
        play, policy, weight = self.play, self.policy, self.network.weight
        box, free = policy.layout(play.engine), torch.full((weight.numel(),), math.inf, dtype=torch.float64)
        layout = Layout(len(free) + box.leaders, torch.cat([-free, box.low]), torch.cat([free, box.high]))
        # In these units, the correction that would cost an agent all that her control is worth.
        size = math.sqrt(2 * play.worth / play.engine.game.T)
        least = torch.tensor([0.1 * size, *[0.0] * len(policy.leaders)], dtype=torch.float64)
        search = Search(_TOLERANCE, region=TrustRegion(0.1 * size), stopping=StoppingRule(least))
        refinement = Refinement(search, _TOLERANCE, False, None, restarts=Restarts(attempts_left=0))
        while not refinement.finished and refinement.step < _MOST_STEPS:
            evaluation = self._evaluate(play.draw(play.size, 1 + refinement.sample))
            try:
                point = refinement.advance(evaluation, layout)
            except NonFiniteError:
                break
            self._move_to(point)
        if not refinement.finished and search.region.center.exists:
            self._move_to(search.region.center.point)

    def has_settled(self, at_stake: float) -> bool:
        """Whether the slope that fresh samples agree on promises little beside this much."""
        fresh = [
            self._evaluate(self.play.draw(self.play.size, 3 * _MOST_STEPS + index)) for index in range(4)
        ]
        count = self.network.weight.numel()
        metric = Metric(fresh[0].leader_metric.grams[:1], [count])
        slopes = torch.stack([evaluation.gradient[:count] for evaluation in fresh])
        products = (slopes @ torch.stack([*map(metric.solve, slopes)]).T).fill_diagonal_(0)
        left = float(products.sum()) / (len(fresh) * (len(fresh) - 1)) / (2 * self.play.engine.game.T)
        return left <= _LEFT * at_stake + EXPLOITABILITY * self.play.worth

    @torch.no_grad()
    def score(self) -> Tensor:
        """The objective on fresh samples, which are the same at every call."""
        samples = (self.play.draw(self.play.size, 2 * _MOST_STEPS + index) for index in range(_REPLICATES))
        return torch.stack([self.objective(noise, self.correction()[0])[0].double() for noise in samples])

    def _move_to(self, point: Tensor) -> None:
        own = self.network.weight
        own.data.copy_(point[: own.numel()].view_as(own))
        if self.policy.leaders:
            self.policy.move_to(point[own.numel() :], Metric([], []))

    @torch.enable_grad()
    def _evaluate(self, noise: Noise) -> Evaluation:
        weight, (correction, forward) = self.network.weight, self.correction()
        weight.grad = None
        self.policy.zero_grad()
        value, rollout = self.objective(noise, correction)
        value.backward()
        assert weight.grad is not None
        point, gradient = (t.detach().flatten().double().cpu().clone() for t in (weight, weight.grad))
        gram = self.network.gram(forward.moments(noise.initial.shape[1])).cpu() + self.ridge
        gram = gram + 1e-5 / len(weight) * torch.eye(gram.shape[-1])
        ridge = (self.ridge @ point.view(*self.ridge.shape[:2], -1)).flatten()
        own = Evaluation(
            point, float(value.detach()), gradient, Metric([gram], [len(point)]), Metric([], []), ridge
        )
        if not self.policy.leaders:
            return own
        policy = self.policy.read(rollout)
        assert policy.ridge is not None
        return replace(
            own,
            point=torch.cat([point, policy.point]),
            gradient=torch.cat([gradient, policy.gradient]),
            leader_metric=Metric([gram, *policy.leader_metric.grams], [len(point), len(policy.point)]),
            ridge=torch.cat([ridge, policy.ridge]),
        )

    def correction(self) -> tuple[Correction, ForwardPass]:
        forward = ForwardPass(self.network, self.play.size.populations, over_agents)
        return lambda date, choice: forward(date, self.play.inputs(choice)), forward
