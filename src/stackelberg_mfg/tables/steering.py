"""Bounded controls in a finite game whose principal picks Z herself, through an explicit payment.

Once Z asks for a control beyond its bound, her cost is flat in Z, and a search would stall there. So her
slope in α is passed through the bound, and the agent's slope is taken from it. At rest the two agree, and α
sits at a bound just when she wants it there. This is Robinson's normal map.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from stackelberg_mfg.equations.bounds import inside

if TYPE_CHECKING:
    from stackelberg_mfg.tables.engine import ChainEngine, Flow


def steerable(engine: "ChainEngine") -> Tensor | None:
    """The dates and states in which a single, bounded control moves a rate, so that Z can set it."""
    game, hamiltonian = engine.game, engine.hamiltonian
    if hamiltonian.bounds is None or hamiltonian.coupled or game.control_dim > 1:
        return None
    shares = engine.like.new_ones(engine.dates, 1, game.state_dim, 1) / game.state_dim
    lam = inside(engine.policy_bounds, engine.like.new_ones(game.policy_dim)).expand(engine.dates, 1, 1, -1)
    low, high = (torch.clamp(hamiltonian.neutral + s, *hamiltonian.bounds).expand_as(shares) for s in (-1, 1))
    mu = engine.population(shares, low)
    less, more = (engine.drift(engine.times[:-1], mu.states, alpha, mu, lam) for alpha in (low, high))
    return (less != more).any(-1, keepdim=True)


def bound_term(engine: "ChainEngine", flow: "Flow", z: Tensor, steered: Tensor) -> Tensor:
    """Zero, with the gradient that takes the agent's slope from the principal's."""
    shares, alpha, lam = flow.shares[:-1].detach(), flow.controls, flow.policy[:-1].detach()
    mu = engine.population(shares, alpha.detach())
    slope = engine.hamiltonian.slope(engine.times[:-1], mu.states, alpha, z.detach(), mu, lam)
    return -(steered * shares * slope * (alpha - alpha.detach())).sum() * engine.dt
