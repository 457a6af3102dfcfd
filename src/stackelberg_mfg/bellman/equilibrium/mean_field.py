"""A game on a space of nodes, and the flow of its population."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.contract import Contract
from stackelberg_mfg.bellman.agent.control_problem import ControlProblem, Policy, neutral_control
from stackelberg_mfg.bellman.agent.control_set import ControlSet
from stackelberg_mfg.bellman.agent.passes import backward, law_of
from stackelberg_mfg.bellman.agent.risk import Fears
from stackelberg_mfg.bellman.equilibrium.market import TableMarket, shared_by, with_shared
from stackelberg_mfg.bellman.nodes.space import Space
from stackelberg_mfg.equations.discounted import entropy_weights
from stackelberg_mfg.equations.population import ControlsUnknown, Population
from stackelberg_mfg.equations.risk import aversion_of
from stackelberg_mfg.equations.shared import has_market, initial_stock


class NoEquilibrium(ArithmeticError):
    """The search for an equilibrium failed. `flow` is the best that it reached, if any."""

    def __init__(self, flow: "Flow | None" = None) -> None:
        self.flow = flow


@dataclass(frozen=True)
class Flow:
    """The law (dates + 1, 1, nodes), and at each node the controls played and their probabilities.

    Without a `price` (dates, 1, 1, goods), a game with a market has its usual one.
    """

    mass: Tensor
    controls: Tensor
    probabilities: Tensor
    price: Tensor | None = None

    @property
    def mean_controls(self) -> Tensor:
        return (self.probabilities[..., None] * self.controls).sum(1, keepdim=True)

    @property
    def occupation(self) -> Tensor:
        """The mass that makes each choice."""
        return self.mass[:-1] * self.probabilities


class MeanFieldProblem:
    """`policy` is any admissible one. It serves to try the equations out, unless a problem `like` this one,
    on as many nodes, has done so."""

    def __init__(
        self, game: Any, space: Space, policy: Policy, like: "MeanFieldProblem | None" = None
    ) -> None:
        self.game, self.space, self.dates = game, space, game.time_steps
        self.market = TableMarket(game) if has_market(game) else None
        self._first_stock = initial_stock(game, space.x[None, None])
        self.has_shared = self.market is not None or self._first_stock is not None
        self.entropy = space.x.new_zeros(()) if space.actions is None else entropy_weights(game)
        alpha = neutral_control(game)[None, None] if space.actions is None else space.actions
        mass = space.initial.lerp(
            torch.full_like(space.initial, 1 / len(space.x)), 0.0 if space.smooth_law else 1e-3
        )
        self.resting = Flow(
            mass.expand(self.dates + 1, 1, -1),
            alpha.expand(self.dates, -1, len(mass), -1),
            mass.new_full((self.dates, len(alpha), len(mass)), 1 / len(alpha)),
        )
        self._tried: ControlProblem | None = None
        untried = self.facing(self.resting, policy)
        tried = like._tried if like else None
        self._tried = (
            replace(tried, space=space, crowd=untried.crowd, policy=policy) if tried else untried.tried_out()
        )
        self.controls = ControlSet(self._tried)
        self.crowd_effect = 0.0 if space.actions is None else self._crowd_effect(policy)
        self.reads_controls = self._reads_controls(policy)
        if self.market:
            self.market.measure_volume(self._tried, self.controls.typical, self.resting.mass)

    @torch.no_grad()
    def _crowd_effect(self, policy: Policy) -> float:
        """How a step's cost changes with the crowd: the only scale where all actions are as good."""
        flow, dates = self.resting, slice(self.dates - 1, self.dates)
        mass = flow.mass * torch.linspace(0.5, 1.5, flow.mass.shape[-1]).double()
        shares = flow.probabilities * torch.linspace(0.5, 1.5, flow.probabilities.shape[1]).double()[:, None]
        tilted = Flow(mass / mass.sum(-1, keepdim=True), flow.controls, shares)
        one, other = self.facing(flow, policy), self.facing(tilted, policy)
        running = (
            one.stage(self.own_controls(flow), dates)[0] - other.stage(self.own_controls(flow), dates)[0]
        )
        changes = running, (one.terminal() - other.terminal()) / self.dates
        return sum(float(change.nan_to_num(0, 0, 0).abs().mean()) for change in changes)

    def against(
        self, mass: Tensor, controls: Tensor | None, policy: Policy, price: Tensor | None = None
    ) -> ControlProblem:
        def law(dates: slice, with_controls: bool) -> Population:
            return self.space.law(
                mass[dates], controls[dates] if with_controls and controls is not None else None
            )

        price = self.market.usual_price if self.market and price is None else price
        crowd = (
            with_shared(self.game, self.space, law, policy, price, self._first_stock)
            if self.has_shared
            else law
        )
        if self._tried is None:
            return ControlProblem(self.game, self.space, crowd, policy)
        return replace(self._tried, crowd=crowd, policy=policy)

    def facing(self, flow: Flow, policy: Policy) -> ControlProblem:
        return self.against(flow.mass, flow.mean_controls, policy, flow.price)

    def excess_demand(self, flow: Flow, facing: ControlProblem) -> Tensor:
        """Of this flow, at the prices and stocks of `facing`. It is shaped like the price."""
        assert self.market is not None
        mu = shared_by(facing).running(self.space.law(flow.mass[:-1], flow.mean_controls))
        return self.market.excess(replace(facing, crowd=lambda *_: mu), flow.controls, flow.occupation)

    def imbalances(self, flow: Flow, facing: ControlProblem) -> Tensor:
        """Excess demands as shares of what is traded."""
        return (
            self.excess_demand(flow, facing) / self.market.volume if self.market else flow.mass.new_zeros(1)
        )

    def own_controls(self, flow: Flow) -> Tensor:
        """The controls as the equations take them. Actions are the same everywhere, which saves work."""
        return flow.controls if self.space.actions is None else self.space.actions[None]

    def principal_cost(self, flow: Flow, policy: Policy) -> Tensor:
        running, terminal = self.facing(flow, policy).principal(self.own_controls(flow))
        cost = (flow.occupation * running).sum() + (flow.mass[-1:] * terminal).sum()
        if isinstance(policy, Contract) and policy.participation:
            cost = cost + policy.participation.charge(self.agent_cost(flow, policy) - self.game.kappa)
        return cost

    def fears(self, flow: Flow, policy: Policy) -> Fears | None:
        """None for agents who are neutral to risk."""
        if not aversion_of(self.game):
            return None
        return Fears(self.facing(flow, policy), flow.controls, flow.probabilities)

    def agent_cost(self, flow: Flow, policy: Policy) -> Tensor:
        if fears := self.fears(flow, policy):
            return fears.certainty_equivalent()
        problem = self.facing(flow, policy)
        running = problem.stage(self.own_controls(flow))[0]
        return (flow.occupation * running).sum() + (flow.mass[-1:] * problem.terminal()).sum()

    def values(self, flow: Flow, policy: Policy) -> Tensor:
        """What agents who play as in the flow pay from each date and node on."""
        problem = self.facing(flow, policy)
        cost, motion = problem.stage(self.own_controls(flow))
        cost = cost + self.entropy * flow.probabilities.clamp_min(1e-300).log()
        return backward(self.space.transition(motion), cost, problem.terminal(), flow.probabilities)

    def simulate(self, flow: Flow, policy: Policy) -> Flow:
        """The law that these controls bring about, date by date, as the dynamics may read it."""
        alpha = self.own_controls(flow)
        motion = self.facing(flow, policy).stage(alpha)[1]
        mass = law_of(self.space.transition(motion), flow.probabilities, self.space.initial)
        problem = self.facing(replace(flow, mass=mass), policy)
        if problem.stage(alpha)[1].equal(motion):
            return replace(flow, mass=mass)
        for date in range(self.dates):
            motion = problem.stage(
                alpha[date : date + 1] if len(alpha) > 1 else alpha, slice(date, date + 1)
            )[1]
            carried = self.space.transition(motion).carry_on(
                0, (mass[date] * flow.probabilities[date]).numpy()
            )
            mass[date + 1] = torch.from_numpy(carried)
        return replace(flow, mass=mass)

    @torch.no_grad()
    def _reads_controls(self, policy: Policy) -> bool:
        """Whether the agents' own equations do."""
        try:
            self.against(self.resting.mass, None, policy).stage(self.controls.typical[None], slice(0, 1))
        except ControlsUnknown:
            return True
        return False
