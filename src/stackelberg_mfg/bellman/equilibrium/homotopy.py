"""The equilibrium of a finite game, by Newton's method along a path of falling temperature.

A hot game has one equilibrium, in which agents hardly react. Cooling it leads to one of the game itself,
however strong the interaction, and to mixed strategies where no pure ones will do.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

from stackelberg_mfg.bellman.agent.control_problem import Policy
from stackelberg_mfg.bellman.agent.policy_iteration import gradients
from stackelberg_mfg.bellman.equilibrium.conditions import Conditions, Point
from stackelberg_mfg.bellman.equilibrium.jacobian import Jacobian
from stackelberg_mfg.bellman.equilibrium.krylov import Gmres
from stackelberg_mfg.bellman.equilibrium.mean_field import Flow, MeanFieldProblem, NoEquilibrium
from stackelberg_mfg.bellman.equilibrium.stability import rightmost_eigenvalue

_COLD = 1e-11
_WARM = (1e-5, 1e-2, 0.2)
_HOT = (3.0, 300.0)
# Where agents mix, best responses jump. Stability is that of responses which are smoothed this much.
_SMOOTH = 1e-3
_ROUGHLY = 10
_MOST_DENSE = 700


@dataclass(frozen=True)
class PathEquilibrium:
    path: "_Path"
    point: Point

    @property
    def flow(self) -> Flow:
        flow = self.point.flow
        return Flow(flow.mass, flow.controls, flow.probabilities / flow.probabilities.sum(1, keepdim=True))

    @torch.enable_grad()
    def gradient(
        self, weights: Tensor, policy: Policy, accuracy: float, solver: Gmres | None = None
    ) -> Tensor:
        """Of the principal's cost in the `weights` that `policy` is made from, by the adjoint."""
        direct, adjoint = self._adjoint(weights, policy)
        residual = self.path.system.at(self.point.vector, self.point.tau, policy).residual
        return direct - gradients([residual], [weights], [adjoint], False)[0]

    def lagrangian(self) -> Callable[[MeanFieldProblem, Policy], float]:
        adjoint = self._adjoint(torch.zeros(0, requires_grad=True), self.path.system.policy)[1]

        def value(problem: MeanFieldProblem, policy: Policy) -> float:
            system: Any = copy.copy(self.path.system)
            system.problem, system.chain, system.policy = problem, problem.space, policy
            point = system.at(self.point.vector, self.point.tau)
            return float((problem.principal_cost(point.flow, policy) - adjoint @ point.residual).detach())

        return value

    @torch.enable_grad()
    def _adjoint(self, weights: Tensor, policy: Policy) -> tuple[Tensor, Tensor]:
        """The cost's gradient in the weights if agents did not answer, and the price of each condition."""
        system, point = self.path.system, self.point
        move = torch.zeros_like(point.vector, requires_grad=True)
        z, flow = system.split(move), point.flow
        moved = Flow(
            flow.mass + torch.cat([0 * z.mass[:1], z.mass]),
            flow.controls + z.controls * point.control_slope * system.unit
            if system.continuous
            else flow.controls,
            flow.probabilities + z.choices * point.probability_slope,
        )
        cost = system.problem.principal_cost(moved, policy)
        direct, source = gradients([cost], [weights, move], [torch.ones_like(cost)], False)
        factors = self.path.factorise(point)
        if factors is None:
            raise NoEquilibrium(self.flow)
        return direct, torch.from_numpy(factors.solve(source.nan_to_num(0, 0, 0).numpy(), "T"))

    @torch.no_grad()
    def amplification(self) -> complex:
        path, point = self.path, self.point
        point = path.correct(path.system.vector_of(self.flow, _SMOOTH), _SMOOTH, 25) or point
        own, interaction = splu(path.jacobian.own(point)), path.jacobian.interaction(point)
        read = np.flatnonzero(np.diff(interaction.indptr))
        pushes = interaction[:, read]
        if len(read) > _MOST_DENSE:
            return rightmost_eigenvalue(lambda change: -own.solve(pushes @ change)[read], len(read))
        values = np.linalg.eigvals(-own.solve(pushes.toarray())[read]) if len(read) else np.zeros(1)
        return complex(values[values.real.argmax()])


@torch.no_grad()
def solve(
    problem: MeanFieldProblem,
    policy: Policy,
    start: Flow,
    accuracy: float,
    hot: bool,
    known: PathEquilibrium | None,
) -> PathEquilibrium:
    """Unless `hot`, the start is tried as it is, and then warmed a little, so as to stay on its branch."""
    if problem.space.actions is not None or start.controls.shape[1] == 1:
        path = _Path(Conditions(problem, policy, start), known=known.point if known else None)
        end = path.follow(start, _HOT if hot else (_COLD, *_WARM, *_HOT), _COLD)
        return known if known and end is known.point else PathEquilibrium(path, end)
    # A valley that nobody chooses may vanish, and the path would end there. So first the controls stay
    # as they are while agents choose among them, and then the chosen move to the bottom of their valleys.
    held = _Path(Conditions(problem, policy, start, torch.ones_like(start.probabilities).bool()))
    flow = start
    point: Point | None = None
    for tau in (_COLD, 1e-3, 1e-4, 1e-5):
        if tau > _COLD:
            point = held.cool(point, tau) if point else held.follow(start, (1e-2, 0.2, *_HOT), tau)
            flow = PathEquilibrium(held, point).flow
        if polished := _polished(problem, policy, flow, tau):
            return polished
        if point and tau <= accuracy:
            break
    assert point is not None
    return PathEquilibrium(held, point)


def _polished(problem: MeanFieldProblem, policy: Policy, flow: Flow, tau: float) -> PathEquilibrium | None:
    for _ in range(2):
        held = flow.probabilities < 1e-4
        path = _Path(Conditions(problem, policy, flow, held), most_steps=30)
        point = path.correct(path.system.vector_of(flow, tau), tau, 6)
        if point is None or (point := path.cool(point, _COLD)).tau > _COLD:
            return None
        found = PathEquilibrium(path, point)
        if not (held & (found.flow.probabilities > 1e-4)).any():
            break
        flow, tau = found.flow, _COLD
    return found


def _nearly_alike(one: Flow, other: Flow) -> bool:
    return bool((one.mass - other.mass).cumsum(-1).abs().max() < 3e-3)


class _Path:
    def __init__(self, system: Conditions, most_steps: int = 400, known: Point | None = None) -> None:
        self.system, self.jacobian, self.most_steps = system, Jacobian(system), most_steps
        self.steps = 0
        self.coldest: Point | None = None
        # An equilibrium of the same problem. A path that comes near it need not be followed to its end.
        self.known = known
        decisions = torch.zeros(sum(part.numel() for part in system.index), dtype=torch.float64)
        decisions[system.index.choices], decisions[system.index.controls] = 1, 1
        self._decisions = sparse.diags_array(decisions.numpy())

    def follow(self, start: Flow, entries: tuple[float, ...], coldest: float) -> Point:
        """Join the path at the first of these temperatures that allows it."""
        for tau in entries:
            entry = self.system.at(self.system.vector_of(start, tau), tau)
            # From far away, Newton's method needs a warm system. Nearby, a little warmth adds nothing.
            if tau < 1e-3 and entry.error > (1.0 if tau == _COLD else 0.03):
                continue
            point = self.correct(entry, tau, 10 if tau < 1 else 30, final=tau <= coldest)
            if point and (point := self.cool(point, coldest)).tau <= coldest:
                return point
            if point and self._impossible(point):
                break
        raise NoEquilibrium(PathEquilibrium(self, self.coldest).flow if self.coldest else None)

    def cool(self, point: Point, coldest: float) -> Point:
        """Follow the path as far as it goes, in strides that adapt to how many steps each takes."""
        stride, before = math.log(10), point
        while point.tau > coldest and self.steps < self.most_steps:
            if self.known and point.tau < 0.03 and _nearly_alike(point.flow, self.known.flow):
                return self.known
            tau, steps = max(point.tau * math.exp(-stride), coldest), self.steps
            guesses = [point.vector]
            if before is not point:
                # A logit grows with log τ, while a probability settles in step with τ itself.
                shares = (
                    math.log(tau / point.tau) / math.log(point.tau / before.tau),
                    (tau - point.tau) / (point.tau - before.tau),
                )
                guesses += [
                    self.system.moved(point.vector, s * (point.vector - before.vector)) for s in shares
                ]
            guess = min((self.system.at(vector, tau) for vector in guesses), key=lambda trial: trial.error)
            colder = self.correct(guess, tau, 8, final=tau <= coldest or stride < 0.5)
            if colder is None and self._impossible(point):
                break
            if colder is None and stride < 0.2:
                colder = self._past_fold(point.vector, point.tau / 2)
                if colder is None:
                    break
                point = colder
            if colder is None:
                stride /= 3
            else:
                before, point = point, colder
                stride *= 2.0 if self.steps - steps <= 2 else 1.3 if self.steps - steps <= 4 else 0.8
        return point

    def correct(self, start: Tensor | Point, tau: float, most_steps: int, final: bool = True) -> Point | None:
        """Unless `final`, the point only leads on to colder ones, so a rough one will do."""
        point = start if isinstance(start, Point) else self.system.at(start, tau)
        errors = [point.error]
        while not self._solved(point, 1 if final else _ROUGHLY):
            stalled = tau < 1 and len(errors) > 4 and min(errors[-2:]) > 0.7 * errors[-5]
            if stalled or len(errors) > most_steps or (factors := self.factorise(point)) is None:
                return None
            step = torch.from_numpy(-factors.solve(point.residual.detach().numpy()))
            trials = (
                self.system.at(self.system.moved(point.vector, s * step), tau) for s in (1, 0.4, 0.1, 0.02)
            )
            better = next((trial for trial in trials if trial.error < max(errors[-3:])), None)
            if better is None and len(errors) <= 2:
                # Past a kink the residual rises before it falls, so a first full step is taken on trust.
                better = self.system.at(self.system.moved(point.vector, step), tau)
            if better is None:
                return None
            point = better
            errors.append(point.error)
        if self.coldest is None or tau < self.coldest.tau:
            self.coldest = point
        return point

    def factorise(self, point: Point, damping: float = 0.0) -> SuperLU | None:
        self.steps += 1
        if not math.isfinite(point.error):
            return None
        matrix = self.jacobian.own(point) + self.jacobian.interaction(point)
        try:
            return splu((matrix + damping * self._decisions).tocsc() if damping else matrix)
        except RuntimeError:
            return None

    def _impossible(self, point: Point) -> bool:
        """Whether agents choose rates that are too high for dt. Shares then want to be negative."""
        return bool(
            (~self.system.chain.possible(point.motion.detach()) & (point.flow.probabilities > 0.5)).any()
        )

    def _solved(self, point: Point, slack: float = 1) -> bool:
        return point.error <= max(slack * min(0.3 * point.tau, 0.01), 1e-10, 10 * self.system.rounding)

    def _past_fold(self, vector: Tensor, tau: float) -> Point | None:
        """Where the path turns back, let agents adjust gradually until they rest on another branch."""
        point = self.system.at(vector, tau)
        damping = max(tau, point.error)
        for _ in range(min(80, self.most_steps - self.steps)):
            if self._solved(point):
                return point
            if (factors := self.factorise(point, damping)) is None:
                return None
            step = torch.from_numpy(-factors.solve(point.residual.detach().numpy()))
            trial = self.system.at(self.system.moved(point.vector, step), tau)
            # The step is trusted if the residual is what the linear model foretold.
            foretold = -damping * torch.from_numpy(self._decisions @ step.numpy())
            surprise = float((trial.residual.detach() - foretold).norm()) / point.error
            uphill = float(foretold @ point.residual.detach()) < 0
            if surprise < 1 and not uphill:
                point, damping = trial, damping / (3 if surprise < 0.25 else 1)
            else:
                damping *= 4
        return None
