"""Bounded controls in a finite game whose principal picks Z herself, through an explicit payment.

Once Z asks for a control beyond its bound, her cost is flat in Z, and a search would stall there. So her
slope in α is passed through the bound, and the agent's slope is taken from it. At rest the two agree, and α
sits at a bound just when she wants it there. This is Robinson's normal map.
"""

from torch import Tensor

from stackelberg_mfg.tables.chain import Chain
from stackelberg_mfg.tables.flow import Flow


def bound_term(chain: Chain, flow: Flow, z: Tensor, controllable: Tensor) -> Tensor:
    """Zero, with the gradient that takes the agent's slope from the principal's."""
    shares, alpha, lam = flow.shares[:-1].detach(), flow.controls, flow.policy[:-1].detach()
    mu = flow.shared.detached().running(chain.population(shares, alpha.detach()))
    slope = chain.hamiltonian.slope(chain.times[:-1], mu.states, alpha, z.detach(), mu, lam)
    return -(controllable * shares * slope * (alpha - alpha.detach())).sum() * chain.dt
