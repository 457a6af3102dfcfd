"""The agents' control: the minimiser of H = b·p + f, from the game or found numerically."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.bounds import as_bounds, inside
from stackelberg_mfg.equations.moving_bounds import has_moving_bounds
from stackelberg_mfg.equations.newton import derivative as derivative
from stackelberg_mfg.equations.newton import guarded_newton, with_gradient_of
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

    @property
    def needs_autograd(self) -> bool:
        """Whether calls so far have shown that the best control must be sought the slow way."""
        return not self.supplied and not self._from_formula.readable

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
            return self._found(lambda alpha: self(t, x, alpha, p, mu, lam), guess.detach(), p, through)
        alpha = self.game.minimiser(t, x, p, mu, lam)
        alpha = alpha if alpha.shape == guess.shape else alpha.expand_as(guess)
        if self.bounds is None:
            return alpha
        return with_gradient_of(alpha, alpha.clamp(*self.bounds), through)

    def slope(self, t: Tensor, x: Tensor, alpha: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """∂H/∂α, as a constant."""
        with torch.enable_grad():
            own = alpha.detach().requires_grad_()
            return derivative(self(t, x, own, p, mu, lam), own, graph=False)

    def _found(
        self, objective: Callable[[Tensor], Tensor], guess: Tensor, p: Tensor, through: Tensor | None
    ) -> Tensor:
        alpha = self._from_formula(objective, guess) if through is None else None
        return guarded_newton(objective, guess, self.bounds, p, through) if alpha is None else alpha

    @cached_property
    def _from_formula(self) -> Any:
        # SymPy is slow to import, and a game with a minimiser never needs it.
        from stackelberg_mfg.equations.symbolic.minimum import FormulaMinimum

        return FormulaMinimum(self.bounds)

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
