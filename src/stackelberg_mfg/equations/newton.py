"""The minimum of any H, by autograd and Newton steps that backtrack."""

from collections.abc import Callable

import torch
from torch import Tensor

from stackelberg_mfg.equations.bounds import Bounds
from stackelberg_mfg.numerics import shards

_MAX_ITERATIONS = 60


def step_tolerance(like: Tensor) -> float:
    """After a Newton step this short, the error is about the rounding."""
    return float(torch.finfo(like.dtype).eps ** 0.45)


def with_gradient_of(unbounded: Tensor, bounded: Tensor, where: Tensor | None) -> Tensor:
    if where is None:
        return bounded
    return torch.where(where, bounded.detach() + (unbounded - unbounded.detach()), bounded)


def guarded_newton(
    objective: Callable[[Tensor], Tensor],
    alpha: Tensor,
    bounds: Bounds | None,
    p: Tensor,
    through: Tensor | None,
) -> Tensor:
    """Projected Newton steps for every agent at once. Only the last carries a gradient: the implicit one."""
    differentiable = torch.is_grad_enabled()
    tolerance = step_tolerance(alpha)
    # Hanging the unknown on p lets autograd stop here, where it would otherwise walk all earlier dates.
    hook = 0 * p[..., :1] if differentiable and p.requires_grad else alpha.new_zeros(1).requires_grad_()
    best, best_value = alpha, torch.full_like(alpha[..., :1], torch.inf)
    for _ in range(_MAX_ITERATIONS):
        with torch.enable_grad():
            trial = alpha + hook
            value = objective(trial)
            gradient = derivative(value, trial, graph=True)
            rows = [derivative(gradient[..., i], trial, graph=False) for i in range(alpha.shape[-1])]
        hessian = torch.stack(rows, -2)
        step = _newton_step(alpha, gradient, hessian, bounds)
        target = alpha - step if bounds is None else (alpha - step).clamp(*bounds)
        value = value.detach()[..., None]
        worse = ~(value <= best_value + tolerance**2 * (1 + value.abs()))
        best, best_value = torch.where(worse, best, alpha), torch.where(worse, best_value, value)
        proposal = torch.where(worse, (3 * best + alpha) / 4, target.detach())
        moving = ((proposal - alpha).abs() > tolerance * (0.1 + alpha.abs())).any()
        if not shards.average(moving.to(alpha)) > 0:
            break
        alpha = proposal
    if through is not None:
        target = with_gradient_of(-_newton_step(alpha, gradient, hessian, None), target, through)
    return torch.where(worse & best_value.isfinite(), best, target)


def derivative(values: Tensor, by: Tensor, graph: bool) -> Tensor:
    """The gradient of the sum of `values`, which is zero where they do not depend on `by`."""
    if not values.requires_grad:
        return torch.zeros_like(by)
    (gradient,) = torch.autograd.grad(
        values.sum(), by, create_graph=graph, retain_graph=True, materialize_grads=True
    )
    return gradient


def _newton_step(alpha: Tensor, gradient: Tensor, hessian: Tensor, bounds: Bounds | None) -> Tensor:
    free = torch.ones_like(alpha)
    if bounds is not None:
        pressed = ((alpha <= bounds[0]) & (gradient > 0)) | ((alpha >= bounds[1]) & (gradient < 0))
        free = (~pressed).to(alpha)
    # Where H is flat or concave, this curvature keeps the step within reach of the backtracking.
    least = gradient.detach().abs().amax(-1, keepdim=True) / (100 * (1 + alpha.abs().amax(-1, True))) + 1e-12
    if alpha.shape[-1] == 1:
        return free * gradient / hessian[..., 0].abs().maximum(least)
    hessian = hessian * free[..., None] * free[..., None, :] + torch.diag_embed(1 - free)
    curvature, axes = torch.linalg.eigh(hessian.nan_to_num(0, 0, 0))
    along = ((free * gradient)[..., None, :] @ axes) / curvature.abs().maximum(least)[..., None, :]
    step: Tensor = (along @ axes.mT)[..., 0, :]
    return free * step
