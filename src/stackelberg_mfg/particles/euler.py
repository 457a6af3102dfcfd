"""The Euler scheme for interacting particles: the paper's Algorithm 1, and the one loop over time.

Only what the next state needs is computed here. `PathCosts` sums Y and the costs for all dates at once.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.shared import initial_stock, next_stock
from stackelberg_mfg.particles.absorption import padded
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.feedback import Feedback
from stackelberg_mfg.particles.motion import Shock
from stackelberg_mfg.particles.sigma import Sigma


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
    shock: Shock
    # Where the step would end without bounds, until the extensions have had their turn.
    next_x: Tensor
    next_stock: Tensor | None
    # p, followed by Γ if the Hamiltonian reads it.
    costate: Tensor
    # λ, also for any twins.
    policy: Tensor
    # Filled in by the functions of `extensions.py`.
    next_y: Tensor | None = None
    displacement: Tensor | None = None
    played: Tensor | None = None
    hedge: Tensor | None = None
    curvature: Tensor | None = None
    played_sigma: Sigma | None = None
    second_order: Tensor | None = None
    foreseen: Tensor | None = None
    premium: Tensor | None = None


Extension = Callable[[Step], Step]


def euler_scheme(
    ensemble: Ensemble, feedback: Feedback, y: Tensor | None, extensions: Sequence[Extension]
) -> Iterator[Step]:
    diffusion, x, last = ensemble.diffusion, ensemble.initial, None
    stock = initial_stock(diffusion.game, x)
    for n, t in enumerate(diffusion.times[:-1]):
        mu = ensemble.population(n, x)._sharing(None, stock)
        everyone = mu._all_states
        policy = feedback.policy(n, everyone, mu)
        inputs = feedback.inputs(x, mu, y)
        costate, features = feedback.costate(n, inputs)
        controls, mu = diffusion.play(t, everyone, padded(costate, everyone), mu, policy, last)
        alpha, lam = ensemble.without_twins(controls), ensemble.without_twins(policy)
        drift = diffusion.drift(t, x, alpha, mu, lam)
        shock = ensemble.motion.shock(n, t, x, alpha, mu, lam)
        next_x = torch.add(x, drift, alpha=diffusion.dt) + shock.total
        stock = next_stock(diffusion.game, t, mu, policy)

        p = costate[..., : x.shape[-1]] if diffusion.hessian else costate
        step = Step(
            n, t, x, y, mu, lam, inputs, features, p, alpha, drift, shock, next_x, stock, costate, policy
        )
        for extend in extensions:
            step = extend(step)
        if not diffusion.additive:
            step = step._replace(next_x=ensemble.motion.land(step.next_x, step.shock))
        yield step
        x, y, last = step.next_x, step.next_y, mu
