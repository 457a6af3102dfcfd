"""Exploitability in a finite game, where backward induction gives it exactly."""

import torch

from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.tables.chain import Chain, jumps
from stackelberg_mfg.tables.flow import cost_to_go, forward_flow, payments


@torch.no_grad()
def exploitability(chain: Chain, strategy: Strategy) -> float:
    """Backward induction on how much less than her present cost-to-go the agent can pay."""
    flow, x = forward_flow(chain, strategy), chain.x
    if strategy.explicit:
        # Such a payment refunds the recommended cost and charges Z a jump: its table is her cost-to-go.
        present = strategy.response.table()
    else:
        present = cost_to_go(chain, flow, flow.costs(chain.dt) - payments(chain, strategy))[:, 0]
    saving = torch.zeros_like(present[:1])
    for date in reversed(range(chain.dates)):
        t, lam, alpha = chain.times[date], flow.policy[date], flow.controls[date]
        mu, z = chain.population(flow.shares[date], alpha), jumps(present[date + 1 : date + 2])[0]
        own_z = z - jumps(saving)[0]
        best = chain.hamiltonian.best(t, x, own_z, mu, lam, alpha)
        excess = chain.hamiltonian(t, x, alpha, z, mu, lam) - chain.hamiltonian(t, x, best, own_z, mu, lam)
        saving = saving + excess[..., None] * chain.dt
    return max(float((flow.shares[0] * saving).sum()), 0.0)
