"""The agents' control: the minimiser of H = b·p + f, from the game or found numerically."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.bounds import Bounds, as_bounds, inside
from stackelberg_mfg.equations.moving_bounds import has_moving_bounds
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.protocol import Equations
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.numerics import shards

Equation = Callable[[Tensor, Tensor, Tensor, Population, Tensor], Tensor]
_MAX_ITERATIONS = 60


def per_agent(cost: Tensor, x: Tensor) -> Tensor:
    """Costs may keep a last axis of length one, or be the same for every agent."""
    return (cost[..., 0] if cost.ndim == x.ndim else cost).expand(x.shape[:-1])


class Hamiltonian:
    def __init__(self, game: Equations, drift: Equation, like: Tensor) -> None:
        self.game, self.drift = game, drift
        self.bounds = as_bounds("control_bounds", game.control_bounds, game.control_dim, like)
        self.neutral = inside(self.bounds, like.new_zeros(game.control_dim))
        self.supplied = game.defines("minimiser")
        # Whether the best control depends on the others' controls, so that each date needs a fixed point.
        self.coupled = False

    def __call__(self, t: Tensor, x: Tensor, alpha: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Tensor:
        cost = per_agent(self.game.running_cost(t, x, alpha, mu, lam), x)
        return (self.drift(t, x, alpha, mu, lam) * p).sum(-1) + cost

    def benefit(self, t: Tensor, x: Tensor, alpha: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """What the control saves against a neutral one: a scale that constants added to costs do not inflate.

        Where the neutral control has no finite cost, it is the size of b·p.
        """
        game: Any = self.game
        neutral = game.idle(t, x, mu, lam) if has_moving_bounds(game) else self.neutral
        saving = self(t, x, neutral.expand_as(alpha), p, mu, lam) - self(t, x, alpha, p, mu, lam)
        saving = torch.where(saving.isfinite(), saving, (self.drift(t, x, alpha, mu, lam) * p).sum(-1))
        # Never zero, as gains are divided by it.
        return saving.abs() + 1e-12

    def control(
        self,
        t: Tensor,
        x: Tensor,
        p: Tensor,
        mu: Population,
        lam: Tensor,
        guess: Tensor | None = None,
        through: Tensor | None = None,
    ) -> Tensor:
        """The controls when every member plays her own best one."""
        guess = self.neutral.expand(*x.shape[:-1], -1) if guess is None else guess.detach()
        alpha = self.best(t, x, p, mu._with_controls(guess), lam, guess, through)
        return self._fixed_point(t, x, p, mu, lam, guess, alpha) if self.coupled else alpha

    def best(
        self,
        t: Tensor,
        x: Tensor,
        p: Tensor,
        mu: Population,
        lam: Tensor,
        guess: Tensor,
        through: Tensor | None = None,
    ) -> Tensor:
        """The best control against a population whose controls are given.

        Agents marked in `through` get the gradient that their control would have without its bounds.
        """
        if not self.supplied:
            return _newton(
                lambda alpha: self(t, x, alpha, p, mu, lam), guess.detach(), self.bounds, p, through
            )
        alpha = self.game.minimiser(t, x, p, mu, lam)
        alpha = alpha if alpha.shape == guess.shape else alpha.expand_as(guess)
        if self.bounds is None:
            return alpha
        return _with_gradient_of(alpha, alpha.clamp(*self.bounds), through)

    def slope(self, t: Tensor, x: Tensor, alpha: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """∂H/∂α, as a constant."""
        with torch.enable_grad():
            own = alpha.detach().requires_grad_()
            return derivative(self(t, x, own, p, mu, lam), own, graph=False)

    def _fixed_point(
        self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor, others: Tensor, alpha: Tensor
    ) -> Tensor:
        """Best responses with Aitken's relaxation, unrolled so that the gradient converges with them."""
        tolerance = torch.finfo(alpha.dtype).eps ** (4 / 3)
        relaxation, last_gap = 0.5, None
        for iteration in range(_MAX_ITERATIONS):
            gap = (alpha - others).detach()
            change = gap if last_gap is None else gap - last_gap
            sums = torch.stack([(a * b).mean() for a, b in [(gap, gap), (change, change), (gap, change)]])
            size, moved, overlap = shards.average(sums).tolist()
            settled = not size > tolerance * shards.average(alpha.detach().square().mean()).item()
            if settled and iteration >= 3:
                return alpha
            if last_gap is not None and not settled and moved > 0:
                relaxation = min(max(relaxation * (1 - overlap / moved), 0.01), 20.0)
            others, last_gap = others + relaxation * (alpha - others), gap
            alpha = self.best(t, x, p, mu._with_controls(others), lam, alpha)
        raise InputError(
            "The best control depends so strongly on the others' controls that they reach no fixed point "
            f"at t = {t.flatten()[0]:g}. Solve for it in `minimiser`, or weaken the coupling."
        )


def _with_gradient_of(unbounded: Tensor, bounded: Tensor, where: Tensor | None) -> Tensor:
    if where is None:
        return bounded
    return torch.where(where, bounded.detach() + (unbounded - unbounded.detach()), bounded)


def _newton(
    objective: Callable[[Tensor], Tensor],
    alpha: Tensor,
    bounds: Bounds | None,
    p: Tensor,
    through: Tensor | None,
) -> Tensor:
    """Projected Newton steps for every agent at once. Only the last carries a gradient: the implicit one."""
    differentiable = torch.is_grad_enabled()
    tolerance = torch.finfo(alpha.dtype).eps ** 0.45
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
        target = _with_gradient_of(-_newton_step(alpha, gradient, hessian, None), target, through)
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
