"""How a game is put on nodes. A finite game has its own; a diffusion needs a grid that follows its agents."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.best_response import best_response, valleys
from stackelberg_mfg.bellman.agent.control_problem import Policy
from stackelberg_mfg.bellman.agent.passes import law_of
from stackelberg_mfg.bellman.agent.policy_iteration import NotFinite
from stackelberg_mfg.bellman.equilibrium.mean_field import Flow, MeanFieldProblem, NoEquilibrium
from stackelberg_mfg.bellman.equilibrium.solve import Equilibrium, equilibrium, is_small, local_equilibrium
from stackelberg_mfg.bellman.nodes.chain import Chain
from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.engine.queries import Queries, shared_along
from stackelberg_mfg.equations.jumps import Jumps
from stackelberg_mfg.equations.rates import refuse_impossible_rates
from stackelberg_mfg.equations.typed import typed


@dataclass(frozen=True)
class Start:
    """A flow from which to solve, and its mesh if it has one."""

    flow: Flow
    mesh: Mesh | None = None
    # An equilibrium under the same policy. A search that comes near it need not go on.
    known: Equilibrium | None = None


@dataclass(frozen=True)
class Solved:
    """What a policy leads to. Without an `equilibrium`, the flow is the nearest to one that was found."""

    problem: MeanFieldProblem
    policy: Policy
    start: Start
    equilibrium: Equilibrium | None

    @property
    def flow(self) -> Flow:
        return self.start.flow

    @cached_property
    def cost(self) -> float:
        with torch.no_grad():
            return float(self.problem.principal_cost(self.flow, self.policy))

    @cached_property
    @torch.no_grad()
    def reach(self) -> Tensor:
        """The law, and any other that a grid must hold."""
        fears = self.problem.fears(self.flow, self.policy) if self.equilibrium else None
        return fears.reach(self.flow.mass) if fears else self.flow.mass

    @property
    def found(self) -> bool:
        return self.equilibrium is not None and abs(self.cost) < torch.inf


class Discretisation(ABC):
    """Level 0 is coarse, for searching. Each further level is finer."""

    # Whether a scan of all controls costs little beside an equilibrium.
    scans_cheaply = False

    def __init__(self, game: Any) -> None:
        self.game = game

    @abstractmethod
    def problem(self, policy: Policy, mesh: Mesh | None = None) -> MeanFieldProblem: ...

    @abstractmethod
    def distant_starts(self, solved: Solved) -> Iterator[Start]:
        """Populations far to each side of this one, from which other equilibria may be reached."""

    @abstractmethod
    def profile(self, solved: Solved) -> Tensor:
        """Numbers by which flows are compared, whatever their meshes. A difference of one is large."""

    @abstractmethod
    def start_near(self, queries: Queries, policy: Policy) -> Start:
        """The flow of an answer that another solver gave."""

    @abstractmethod
    def deviation_width(self, solved: Solved) -> str:
        """A sentence on where best responses are sought."""

    @abstractmethod
    def forget(self) -> None:
        """Drop what was measured under earlier policies, so that what follows does not depend on them."""

    def refuse_impossible(self, solved: Solved) -> None:  # noqa: B027
        """Raise `InputError` if the game is ill formed along this flow."""

    def solve(self, policy: Policy, start: Start | None, accuracy: float, anywhere: bool) -> Solved:
        """On the start's own nodes. With `anywhere`, no agent has a better control in another valley."""
        mesh = start.mesh if start else None
        return solved_on(self.problem(policy, mesh), mesh, policy, start, accuracy, anywhere)

    def fit(self, policy: Policy, start: Start | None, accuracy: float, anywhere: bool, level: int) -> Solved:
        """Likewise, on nodes of this level that hold the population."""
        return self.solve(policy, start, accuracy, anywhere)

    def roughly(self, policy: Policy, start: Start | None, accuracy: float) -> Solved:
        """For scoring: on few nodes, which change only if the population leaves them."""
        return self.solve(policy, start, accuracy, self.scans_cheaply)

    def as_finely_as(self, model: Solved, solved: Solved, accuracy: float) -> Solved:
        return self.solve(solved.policy, solved.start, accuracy, True)

    def finer(self, solved: Solved, accuracy: float) -> Solved | None:
        """The same on finer nodes, if there are any."""
        return None

    def can_refine(self, solved: Solved, level: int) -> bool:
        """Whether a search at this level is affordable, and finer than the outcome."""
        return False

    def holds(self, solved: Solved) -> bool:
        """Whether the population stays among the nodes."""
        return True


def solved_on(
    problem: MeanFieldProblem,
    mesh: Mesh | None,
    policy: Policy,
    start: Start | None,
    accuracy: float,
    anywhere: bool,
) -> Solved:
    flow = start.flow if start else None
    try:
        if anywhere:
            found = equilibrium(problem, policy, flow, accuracy)
        else:
            found = local_equilibrium(problem, policy, flow, accuracy, start.known if start else None)
    except (NoEquilibrium, NotFinite) as failure:
        nearest = getattr(failure, "flow", None) or flow or problem.resting
        return Solved(problem, policy, Start(nearest, mesh), None)
    return Solved(problem, policy, Start(found.flow, mesh), found)


class FiniteStates(Discretisation):
    def __init__(self, chain: Chain) -> None:
        super().__init__(chain.game)
        self.chain, self.scans_cheaply = chain, len(chain.x) <= 40
        self._problem: MeanFieldProblem | None = None

    def forget(self) -> None:
        self._problem = None

    def problem(self, policy: Policy, mesh: Mesh | None = None) -> MeanFieldProblem:
        self._problem = self._problem or MeanFieldProblem(self.game, self.chain, policy)
        return self._problem

    def solve(self, policy: Policy, start: Start | None, accuracy: float, anywhere: bool) -> Solved:
        if start is None and is_small(self.problem(policy)):
            self._refuse_impossible_at_rest(self.problem(policy), policy)
        return super().solve(policy, start, accuracy, anywhere)

    @torch.no_grad()
    def _refuse_impossible_at_rest(self, problem: MeanFieldProblem, policy: Policy) -> None:
        """Spares a long search in vain, where on some date no usual control gives a state probabilities."""
        facing, chain = problem.facing(problem.simulate(problem.resting, policy), policy), self.chain
        motion = facing.stage(problem.controls.typical[None])[1]
        for date in (~chain.possible(motion).any(1)).any(-1).nonzero()[:1, 0]:
            rates = motion[date, 0] / self.game.dt
            refuse_impossible_rates(self.game, Jumps(chain.origins, chain.destinations, rates))

    def distant_starts(self, solved: Solved) -> Iterator[Start]:
        """Nearly everyone in one state, for states spread over the list; and extreme controls."""
        problem, flow, view = solved.problem, solved.flow, typed(self.game)
        states = view.own_dim if view else len(self.chain.x)
        chosen = torch.linspace(0, states - 1, min(states, 5) if is_small(problem) else 3).round().long()
        chosen = chosen if is_small(problem) else chosen[:2]
        flows = [
            replace(flow, mass=torch.cat([flow.mass[:1], flow.mass[1:].lerp(corner, 0.98)]))
            for corner in (view.gathered(chosen) if view else self.chain.x[chosen])
        ]
        if problem.reads_controls and self.chain.actions is None:
            flows += [
                replace(flow, controls=problem.controls.clamp(flow.controls + s * problem.controls.unit))
                for s in (-20, 20)
            ]
        elif problem.reads_controls:
            flows += [
                replace(flow, probabilities=one[:, None].expand_as(flow.probabilities))
                for one in flow.controls[0, :5, 0]
            ]
        for crowd in flows:
            try:
                start = _answered(problem, solved.policy, crowd) if is_small(problem) else crowd
                yield Start(start, known=solved.equilibrium)
            except NotFinite:
                continue

    def profile(self, solved: Solved) -> Tensor:
        return solved.flow.mass[:, 0].cumsum(1) * 5

    @torch.no_grad()
    def refuse_impossible(self, solved: Solved) -> None:
        """Every action counts, but of controls only those that are played."""
        problem, flow, chain = solved.problem, solved.flow, self.chain
        motion = problem.facing(flow, solved.policy).stage(problem.own_controls(flow))[1]
        if chain.actions is None:
            motion = motion * chain.like_motion(flow.probabilities > 1e-6)
        refuse_impossible_rates(self.game, Jumps(chain.origins, chain.destinations, motion / self.game.dt))

    def start_near(self, queries: Queries, policy: Policy) -> Start:
        problem = self.problem(policy)
        controls = torch.stack([queries.control(date, None, None) for date in range(problem.dates)])
        price = shared_along(queries.simulate(1, 0)).price if problem.market else None
        flow = replace(problem.resting, controls=controls[:, None].to(self.chain.x), price=price)
        return Start(problem.simulate(flow, policy))

    def deviation_width(self, solved: Solved) -> str:
        if self.chain.actions is not None:
            return "Exact, by backward induction over all actions."
        count = len(solved.problem.controls.scan)
        return f"Backward induction in every state, over a scan of {count} controls whose best are polished."


@torch.no_grad()
def _answered(problem: MeanFieldProblem, policy: Policy, flow: Flow) -> Flow:
    """A few rounds of best responses, which lead toward the stable equilibrium on this side."""
    for share in (1.0, 1.0, 0.7, 0.5):
        response = best_response(problem.facing(flow, policy), problem.controls, flow.controls)
        best = (
            -response.q.nan_to_num(torch.inf) / problem.entropy.where(problem.entropy > 0, 1e-12)
        ).softmax(1)
        mass = flow.mass.lerp(law_of(response.step, best, problem.space.initial), min(share, 0.999))
        if problem.space.actions is None:
            flow = Flow(mass, valleys(response, problem.controls)[0][:, :1], torch.ones_like(best[:, :1]))
        else:
            flow = Flow(mass, flow.controls, flow.probabilities.lerp(best, share))
    return flow
