"""How a diffusion's payment is kept within its bounds."""

import math

import torch

from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.equations.payment import Payment
from stackelberg_mfg.equations.payment_bounds import BoundedPayment, payment_range
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.probe import ParticleProbe


@torch.no_grad()
def payment_terms(diffusion: Diffusion) -> Payment:
    """The money that matters is what a move of all agents by their spread is worth to the principal."""
    if not (bounds := payment_range(diffusion.game)):
        return Payment(diffusion.game)
    probe, costs = ParticleProbe.draw(diffusion, 1, 1, 16), []
    for side in diffusion.like.new_tensor([-0.2, 0.0, 0.2]):
        moved = probe.with_states_moved(side).with_law_moved(side).with_controls_moved(side)
        running, terminal = (
            per_agent(moved.call(name), moved.x)
            for name in ("principal_running_cost", "principal_terminal_cost")
        )
        costs.append(running * diffusion.game.T + terminal)
    scale = float(torch.stack(costs).diff(dim=0).abs().nanmean())
    return BoundedPayment(diffusion.game, *bounds, scale if 0 < scale < math.inf else 1.0)
