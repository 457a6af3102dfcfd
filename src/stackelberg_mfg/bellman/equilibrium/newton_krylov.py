"""The equilibrium as a root of crowd ↦ answer − crowd, by Newton steps that never form a matrix.

Where a Newton step fails, implicit Euler steps follow the dynamics crowd' = answer − crowd, and lengthen into
Newton steps as the residual falls (pseudo-transient continuation).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.control_problem import ControlProblem, Policy
from stackelberg_mfg.bellman.agent.passes import law_of
from stackelberg_mfg.bellman.agent.policy_iteration import NotFinite, Response, gradients, improve, times
from stackelberg_mfg.bellman.equilibrium.krylov import Gmres
from stackelberg_mfg.bellman.equilibrium.linearised import Crowds, Linearised
from stackelberg_mfg.bellman.equilibrium.mean_field import Flow, MeanFieldProblem, NoEquilibrium
from stackelberg_mfg.bellman.equilibrium.stability import rightmost_eigenvalue

_MOST_ANSWERS = 60
_PATIENCE = 14
_MOST_STRIDES = 20
# A watershed between two valleys cuts through a cell. Mixing at this share of the difference between their
# costates sends to each about its share of the cell, which keeps the flow smooth.
_WATERSHED = 0.3
# Agents who land beyond a grid get weights of both signs. A law whose weights have grown this large is lost.
_LOST = 1e4


@dataclass(frozen=True)
class KrylovEquilibrium:
    """The answer to a crowd. It is an equilibrium as far as `residual` is small."""

    crowds: Crowds
    crowd: Tensor
    policy: Policy
    response: Response
    flow: Flow
    temperature: Tensor
    residual: float

    @cached_property
    def linearised(self) -> Linearised:
        return Linearised(self.crowds, self.crowd, self.policy, self.response, self.flow, self.temperature)

    @torch.enable_grad()
    def gradient(
        self, weights: Tensor, policy: Policy, accuracy: float, solver: Gmres | None = None
    ) -> Tensor:
        """Of the principal's cost in the `weights` that `policy` is made from, by the adjoint."""
        linear, direct, adjoint = self._adjoint(weights, policy, accuracy, solver or Gmres())
        return direct + gradients([linear.image], [weights], [adjoint], False)[0]

    def lagrangian(self) -> Callable[[MeanFieldProblem, Policy], float]:
        adjoint = self._adjoint(torch.zeros(0, requires_grad=True), self.policy, 1e-6, Gmres())[2]

        @torch.no_grad()
        def value(problem: MeanFieldProblem, policy: Policy) -> float:
            crowds = self.crowds.in_game(problem)
            answers = _Answers(crowds, policy, self.flow, 1e-8, _WATERSHED)
            if (answer := answers(self.crowd, problem.controls.clamp(self.response.controls))) is None:
                return math.nan
            if (price := answer.flow.price) is not None:
                excess = problem.excess_demand(answer.flow, crowds.facing(self.crowd, policy))
                price = price - times(self.linearised.inverse_slopes, excess)
            residual = crowds.pack(replace(answer.flow, price=price)) - self.crowd
            return float(problem.principal_cost(answer.flow, policy) + adjoint @ residual)

        return value

    @torch.enable_grad()
    def _adjoint(
        self, weights: Tensor, policy: Policy, accuracy: float, solver: Gmres
    ) -> tuple[Linearised, Tensor, Tensor]:
        """With the cost's gradient in the weights for a frozen crowd, and the price of a change of crowd."""
        linear = Linearised(self.crowds, self.crowd, policy, self.response, self.flow, self.temperature)
        cost = self.crowds.problem.principal_cost(linear.flow, policy)
        direct, source = gradients([cost], [weights, linear.crowd], [torch.ones_like(cost)], False)
        return linear, direct, torch.from_numpy(solver.solve(linear.transpose, 1.0, source.numpy(), accuracy))

    def amplification(self) -> complex:
        return rightmost_eigenvalue(self.linearised.apply, len(self.crowd))


@torch.no_grad()
def solve(problem: MeanFieldProblem, policy: Policy, start: Flow, accuracy: float) -> KrylovEquilibrium:
    try:
        return _newton(problem, policy, start, accuracy, _WATERSHED)
    except NoEquilibrium as failure:
        if start.controls.shape[1] == 1 or failure.flow is None:
            raise
    # Where many agents stand at a watershed, the answer nearly jumps. So it is blurred, and then sharpened.
    for blur in (81, 27, 9, 3):
        start = _newton(problem, policy, start, max(accuracy, 1e-3), blur * _WATERSHED).flow
    return _newton(problem, policy, start, accuracy, _WATERSHED)


def _newton(
    problem: MeanFieldProblem, policy: Policy, start: Flow, accuracy: float, watershed: float
) -> KrylovEquilibrium:
    crowds = Crowds(problem, start)
    answer = _Answers(crowds, policy, start, accuracy, watershed)
    if (now := answer(crowds.pack(start), start.controls)) is None:
        raise NoEquilibrium(answer.lost)
    best = now = _off_flat_demand(answer, now)
    answer.count = 1
    # Kinks make the answer a little ragged, so the residual may stall short of the accuracy that is asked.
    damping, good_enough = 0.0, max(10 * accuracy, 1e-4)
    progressed = 0
    while now.residual > accuracy and answer.count < min(_MOST_ANSWERS, progressed + _PATIENCE):
        gap = crowds.pack(replace(now.flow, price=now.linearised.next_price)) - now.crowd
        forcing = min(0.01, max(1e-4, 0.1 * accuracy / now.residual))
        step = torch.from_numpy(Gmres().solve(now.linearised.apply, 1 + damping, gap.numpy(), forcing))
        for length in (1.0, 0.4, 0.15) if damping == 0 else (1.0,):
            trial = answer(now.crowd + length * step, now.response.controls)
            if trial and trial.residual < (2.0 if damping else 1 - 0.2 * length) * now.residual:
                damping *= min(1.0, trial.residual / now.residual) if trial.residual > 1e-2 else 0.3
                now = trial
                break
        else:
            if now.residual < good_enough:
                return now
            damping = max(1.0, 3 * damping)
        progressed = answer.count if now.residual < 0.8 * best.residual else progressed
        best = now if now.residual < best.residual else best
    if best.residual > good_enough:
        raise NoEquilibrium(_fictitious_play(answer, best))
    return best


def _off_flat_demand(answer: "_Answers", now: KrylovEquilibrium) -> KrylovEquilibrium:
    """Where all agents are at a bound, demand has no slope for Newton's method to follow. Such prices
    take strides that double, and that halve once they have passed the root."""
    if (market := answer.problem.market) is None:
        return now
    best, last = now, torch.zeros_like(market.usual_price)
    growth = last + 2
    for _ in range(_MOST_STRIDES):
        linear, price = now.linearised, now.flow.price
        assert price is not None
        excess = linear.excess.detach()
        flat = excess.abs() > 3 * market.unit * linear.demand_slope.abs() + 1e-4 * market.volume
        flat &= market.is_flat(linear.demand_slope)
        if not flat.any():
            return now
        side = -(excess / market.scale.slope).sign()
        growth = growth.where(side * last >= 0, 0.5)
        stride = side * torch.where(last == 0, market.unit, growth * last.abs()) * flat
        crowd = answer.crowds.pack(replace(now.flow, price=price + stride))
        if (trial := answer(crowd, now.response.controls)) is None:
            last = stride / 8
            continue
        now, last = trial, stride.where(flat, last)
        best = now if now.residual < best.residual else best
    return best


def _fictitious_play(answer: "_Answers", now: KrylovEquilibrium) -> Flow:
    """The average of successive answers, which closes in on a crowd at which the answer jumps."""
    crowd = answer.crowds.pack(now.flow)
    for count in range(2, _PATIENCE):
        now = answer(crowd, now.response.controls) or now
        crowd = crowd.lerp(answer.crowds.pack(now.flow), 1 / count)
    return replace(now.flow, mass=answer.crowds.unpack(crowd)[0])


class _Answers:
    """Answers to crowds. The residual is how differently a crowd and its answer look to an agent,
    and how far markets are from clearing."""

    def __init__(
        self, crowds: Crowds, policy: Policy, start: Flow, accuracy: float, watershed: float
    ) -> None:
        self.crowds, self.problem, self.policy, self.accuracy = crowds, crowds.problem, policy, accuracy
        self.count, self._mass, self._watershed = 0, start.mass, watershed
        # Up to the date when the last answer's law was lost, if it was. It shows where the grid must grow.
        self.lost: Flow | None = None
        self._where = start.mass.abs().mean(0)[0] + 0.01 / start.mass.shape[-1]
        # Of costs, as the first crowd makes them.
        self._scale = 0.0

    def __call__(self, crowd: Tensor, controls: Tensor) -> KrylovEquilibrium | None:
        problem, space = self.problem, self.problem.space
        self.count += 1
        weights = self._mass[:-1].abs() + 1e-6 / len(space.x)
        try:
            facing = self.crowds.facing(crowd, self.policy)
            response = improve(facing, problem.controls, controls, weights, self.accuracy / 3)
        except NotFinite:
            return None
        seen = self._seen(facing)
        self._scale = self._scale or self._cost_spread(*seen[::2]) or 1.0
        probabilities, temperature = torch.ones_like(response.q), response.q.new_ones(())
        if controls.shape[1] > 1:
            p = response.step.costate(response.values[1:])
            temperature = self._watershed * (p[:, :1] - p[:, 1:]).norm(dim=-1) + 1e-4 * self._scale
            probabilities = (-response.q / temperature).softmax(1)
        mass = law_of(response.step, probabilities, space.initial)
        flow = Flow(mass, response.controls, probabilities, self.crowds.price(crowd))
        sound = mass.abs().sum((1, 2)) < (_LOST if space.smooth_law else math.inf)
        if not sound.all():
            if space.smooth_law:
                dates = torch.arange(len(mass)).clamp_max(sound.cumprod(0).sum() - 1)
                self.lost = Flow(
                    mass[dates], controls, torch.full_like(response.q, 1 / controls.shape[1]), flow.price
                )
            return None
        self._mass = flow.mass
        answered = problem.facing(flow, self.policy)
        cost, motion, terminal = (a - b for a, b in zip(self._seen(answered), seen, strict=True))
        moved = self._mean(space.by_node((motion.nan_to_num(0, 0, 0) / space.stride) ** 2)).mean().sqrt()
        residual = self._cost_spread(cost, terminal) / self._scale + float(moved) * problem.dates
        residual += float(problem.imbalances(flow, answered).square().mean().sqrt().nan_to_num(math.inf))
        residual = residual if terminal.isfinite().any() and cost.isfinite().any() else math.inf
        return KrylovEquilibrium(self.crowds, crowd, self.policy, response, flow, temperature, residual)

    def _seen(self, facing: ControlProblem) -> tuple[Tensor, Tensor, Tensor]:
        return *facing.stage(self.problem.controls.typical[None]), facing.terminal()

    def _cost_spread(self, running: Tensor, terminal: Tensor) -> float:
        """A cost that is the same for every node and control changes no choice, so it is left out."""
        total = 0.0
        for cost in (running.nan_to_num(0, 0, 0), terminal.nan_to_num(0, 0, 0)):
            centred = cost - self._mean(cost).mean(1)[:, None, None]
            total += len(cost) * float(self._mean(centred**2).mean().sqrt())
        return total

    def _mean(self, table: Tensor) -> Tensor:
        return table @ self._where / self._where.sum()
