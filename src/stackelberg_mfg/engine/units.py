"""Units for the components of a policy, in which a search can treat them alike.

A tax rate and a quota may differ a thousandfold. Measured on one scale, one of them would hardly move, and
would look settled.
"""

import torch
from torch import Tensor

from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.equations.hamiltonian import derivative


@torch.enable_grad()
def policy_units(engine: Engine) -> Tensor:
    """From the curvature of the principal's cost or, failing that, from the effect on the agents.

    Only ratios matter. They are rounded to powers of four, so that components of like size get no unit.
    """
    alike = engine.like.new_ones(engine.game.policy_dim)
    if len(alike) < 2:
        return alike
    probe = engine.probe(8, 2, 8).with_gradients()
    slope = derivative(probe.call("principal_running_cost"), probe.lam, graph=True)
    curvatures = [derivative(slope[..., i], probe.lam, graph=False)[..., i] for i in range(len(alike))]
    effect = derivative(probe.hamiltonian(probe.alpha), probe.lam, graph=False)
    for squares in (torch.stack(curvatures, -1).abs(), effect**2):
        exponents = -squares.detach().flatten(0, -2).mean(0).log2() / 4
        if exponents.isfinite().all():
            return 4 ** (exponents - exponents.mean()).round()
    return alike
