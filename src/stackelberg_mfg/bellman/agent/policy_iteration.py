"""Howard's policy iteration, with Newton steps on the Hamiltonian at all dates and nodes at once.

It finds the bottom of each valley in which a choice starts, and the best among those.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.control_problem import ControlProblem
from stackelberg_mfg.bellman.agent.control_set import ControlSet
from stackelberg_mfg.bellman.agent.passes import backward
from stackelberg_mfg.bellman.nodes.space import Transition, apart, components

_MOST_ITERATIONS = 40
# In the control's units.
_NEAR_A_BOUND = 0.05


class NotFinite(ArithmeticError):
    """The game's equations gave no finite value."""


class Derivatives(NamedTuple):
    """In the control: of cost + p·motion, once and twice, and of the motion, one component after another."""

    slope: Tensor
    hessian: Tensor
    motion: list[Tensor]


@dataclass(frozen=True)
class Response:
    """`q` is each choice's cost to go. `gain` says how its control answers a change of the slope."""

    controls: Tensor
    q: Tensor
    values: Tensor
    motion: Tensor
    step: Transition
    gain: Tensor
    motion_slopes: list[Tensor]
    # Whether the iteration reached its accuracy.
    settled: bool = False


class _Weighted(torch.autograd.Function):
    """Hands the outputs their weights. For `grad_outputs` torch would import SymPy, which takes 0.3 s."""

    @staticmethod
    def forward(ctx: Any, weights: tuple[Tensor, ...], *outputs: Tensor) -> Tensor:
        ctx.weights = weights
        return outputs[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.weights


def gradients(
    outputs: list[Tensor], inputs: list[Tensor], weights: list[Tensor], graph: bool
) -> list[Tensor]:
    """Like `torch.autograd.grad`, but what does not depend on an input adds zero."""
    live = [pair for pair in zip(outputs, weights, strict=True) if pair[0].requires_grad]
    if not live:
        return [torch.zeros_like(tensor) for tensor in inputs]
    kept, cotangents = zip(*live, strict=True)
    with torch.enable_grad():
        total = _Weighted.apply(cotangents, *kept)  # type: ignore[no-untyped-call]
    found = torch.autograd.grad(total, inputs, None, True, graph, allow_unused=True)
    return [torch.zeros_like(of) if part is None else part for part, of in zip(found, inputs, strict=True)]


def hamiltonian_slope(cost: Tensor, motion: Tensor, alpha: Tensor, p: Tensor, graph: bool = True) -> Tensor:
    return gradients([cost, motion], [alpha], [torch.ones_like(cost), p], graph)[0]


def derivatives(cost: Tensor, motion: Tensor, alpha: Tensor, p: Tensor) -> Derivatives:
    p = p.detach().requires_grad_()
    slope = hamiltonian_slope(cost, motion, alpha, p)
    axes = torch.eye(alpha.shape[-1], dtype=alpha.dtype)
    rows, motions = zip(
        *(gradients([slope], [alpha, p], [e.expand_as(slope)], False) for e in axes), strict=True
    )
    return Derivatives(apart(slope.detach()), components([*map(apart, rows)]).mT, [*map(apart, motions)])


@torch.enable_grad()
def improve(
    problem: ControlProblem, controls: ControlSet, alpha: Tensor, weights: Tensor, accuracy: float
) -> Response:
    """Iterate until the controls, averaged with these `weights`, are within `accuracy` units of the best."""
    terminal = problem.terminal().detach()
    length = torch.ones_like(alpha[..., 0])
    shares = (weights / weights.expand_as(length).sum())[..., None]
    last: Response | None = None
    tolerance, least_left = 0.0, torch.inf
    for _ in range(_MOST_ITERATIONS):
        own, cost, motion, step = _evaluate(problem, alpha)
        if last is not None:
            allowed = last.q + 1e-14 * last.q.abs() + tolerance
            worse = ~(cost.detach() + step.expect(last.values[1:]) <= allowed)
            length = torch.where(worse, length / 5, (2 * length).clamp_max(1))
            if worse.any():
                own, cost, motion, step = _evaluate(
                    problem, torch.where(worse[..., None], last.controls, alpha)
                )
        values = backward(step, cost, terminal)
        if not np.isfinite(values.numpy()).all():
            if last is None:
                raise NotFinite
            break
        ahead, alpha = values[1:], own.detach()
        slope, hessian, motion_slopes = derivatives(cost, motion, own, step.costate(ahead))
        if (curvature := step.curvature(ahead)) is not None:
            columns = components(motion_slopes)
            hessian = hessian + _product(columns.mT, _product(curvature, columns))
        slope, hessian = slope.nan_to_num(0, 0, 0), hessian.nan_to_num(0, 0, 0)
        bound = apart(torch.where(slope > 0, controls.low, controls.high))
        pressed = _pressed(controls, (alpha - bound).abs(), slope, hessian)
        gain = _inverse(controls, alpha, slope, hessian, pressed) * length[..., None, None]
        q = cost.detach() + step.expect(ahead)
        last = Response(alpha, q, values, motion.detach(), step, gain, motion_slopes)

        target = controls.clamp(
            alpha.lerp(bound, length[..., None]).where(pressed, alpha - times(gain, slope))
        )
        size = hessian.diagonal(dim1=-2, dim2=-1).abs() * controls.unit**2 + slope.abs() * controls.unit
        tolerance = accuracy**2 * float((shares * size).sum())
        left = float((shares * (slope * (alpha - target)).abs()).sum())
        # Near the end, a gain that no longer halves is rounding.
        if left <= tolerance or least_left / 2 < left <= 1e4 * tolerance:
            return replace(last, settled=True)
        alpha, least_left = target, min(left, least_left)
    assert last is not None
    return last


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return _product(matrices, vectors[..., None])[..., 0]


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Many small matrix products. Written out, they are far quicker than `@`."""
    total = left[..., :, :1] * right[..., :1, :]
    for inner in range(1, left.shape[-1]):
        total = torch.addcmul(total, left[..., :, inner : inner + 1], right[..., inner : inner + 1, :])
    return total


def _evaluate(problem: ControlProblem, alpha: Tensor) -> tuple[Tensor, Tensor, Tensor, Transition]:
    own = apart(alpha.detach()).requires_grad_()
    cost, motion = problem.stage(own)
    return own, cost, motion, problem.space.transition(motion.detach())


def _pressed(controls: ControlSet, room: Tensor, slope: Tensor, hessian: Tensor) -> Tensor:
    """The components that a bound holds, or is about to. Clamping a joint step may send the others uphill."""
    near = _NEAR_A_BOUND * controls.unit * (len(controls.unit) > 1)
    return (room <= near) & (room * hessian.diagonal(dim1=-2, dim2=-1) < slope.abs())


def _inverse(controls: ControlSet, alpha: Tensor, slope: Tensor, hessian: Tensor, pressed: Tensor) -> Tensor:
    """|H|⁻¹ on the components that no bound holds. Where H is flat, the step stays within a few units."""
    unit = apart(~pressed) * controls.unit
    units = unit[..., :, None] * unit[..., None, :]
    hessian, d = hessian * units, alpha.shape[-1]
    reach = 1000 + ((alpha - controls.neutral) / controls.unit).abs().amax(-1)
    least = (slope * unit).abs().amax(-1) / reach + 1e-11 * hessian.abs().amax((-1, -2)) + 1e-140
    if d == 1:
        return units / hessian.abs().maximum(least[..., None, None])
    if d == 2:
        a, b, c = hessian[..., 0, 0], hessian[..., 0, 1], hessian[..., 1, 1]
        centre, gap = (a + c) / 2, (a - c) / 2
        radius = torch.hypot(gap, b)
        upper, lower = (0.5 / (centre + sign * radius).abs().maximum(least) for sign in (1, -1))
        mean, tilt = upper + lower, (upper - lower) / (radius + 1e-300)
        rows = [mean + tilt * gap, tilt * b], [tilt * b, mean - tilt * gap]
        return components([*map(components, rows)]) * units
    curvatures, axes = torch.linalg.eigh(hessian)
    return units * _product(axes / curvatures.abs().maximum(least[..., None])[..., None, :], axes.mT)
