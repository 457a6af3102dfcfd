"""The Euler scheme for interacting particles: the paper's Algorithm 1, and the one loop over time.

Only what the next state needs is computed here. `PathCosts` sums Y and the costs for all dates at once.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.shared import initial_stock, next_stock
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.feedback import Feedback


class Step(NamedTuple):
    """One date of the scheme. `y` is the agents' value, carried only where z reads it."""

    date: int
    t: Tensor
    x: Tensor
    y: Tensor | None
    mu: Population
    lam: Tensor
    inputs: Tensor
    features: Tensor
    p: Tensor
    alpha: Tensor
    drift: Tensor
    next_x: Tensor
    next_stock: Tensor | None
    # Filled in by the functions of `extensions.py`.
    next_y: Tensor | None = None
    displacement: Tensor | None = None
    played: Tensor | None = None
    hedge: Tensor | None = None
    curvature: Tensor | None = None


Extension = Callable[[Step], Step]


def euler_scheme(
    ensemble: Ensemble, feedback: Feedback, y: Tensor | None, extensions: Sequence[Extension]
) -> Iterator[Step]:
    diffusion, x, last = ensemble.diffusion, ensemble.initial, None
    stock = initial_stock(diffusion.game, x)
    for n, (t, sigma_dw) in enumerate(zip(diffusion.times[:-1], ensemble.shocks(), strict=True)):
        mu = ensemble.population(n, x)._sharing(None, stock)
        lam = feedback.policy(n, x, mu)
        inputs = feedback.inputs(x, mu, y)
        p, features = feedback.costate(n, inputs)
        alpha, mu = diffusion.play(t, x, p, mu, lam, last)
        drift = diffusion.drift(t, x, alpha, mu, lam)
        next_x = torch.add(x, drift, alpha=diffusion.dt) + sigma_dw
        stock = next_stock(diffusion.game, t, mu, lam)

        step = Step(n, t, x, y, mu, lam, inputs, features, p, alpha, drift, next_x, stock)
        for extend in extensions:
            step = extend(step)
        yield step
        x, y, last = step.next_x, step.next_y, mu
