"""The forward pass of the law, and the backward pass of the costs."""

from typing import NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.rates import refuse_impossible_rates
from stackelberg_mfg.equations.shared import Shared, initial_stock, next_stock
from stackelberg_mfg.tables.chain import Chain, jumps


class Flow(NamedTuple):
    """The population's path and the agents' problem along it. Shapes start (dates, 1, states)."""

    shares: Tensor
    controls: Tensor
    policy: Tensor
    generator: Tensor
    running_cost: Tensor
    terminal_cost: Tensor
    shared: Shared

    def costs(self, dt: float) -> Tensor:
        """What each state pays on each date, T included."""
        return torch.cat([self.running_cost * dt, self.terminal_cost[None]])


def forward_flow(chain: Chain, strategy: Strategy) -> Flow:
    """Carry the law from 0 to T under the controls that the strategy's values call for."""
    game, x, shares = chain.game, chain.x, chain.p0.view(1, -1, 1)
    table = strategy.policy_table(chain.dates, chain.policy_bounds)
    policies = [] if table is None else list(table[:, None].unbind())
    law, controls, generators, last = [shares], [], [], None
    prices, stocks = [], [initial_stock(game, x)]
    controllable = chain.controllable if strategy.explicit else None

    def policy(date: int, mu: Population) -> Tensor:
        if callable(strategy.rule):
            policies.append(strategy.rule(chain.times[date], x, mu).expand(1, len(x[0]), game.policy_dim))
        return policies[date]

    for date, z in enumerate(jumps(strategy.response.table()[1:]).unbind()):
        t, mu = chain.times[date], chain.population(shares)._sharing(None, stocks[-1])
        lam = policy(date, mu)
        alpha, mu = chain.play(t, x, z, mu, lam, last, None if controllable is None else controllable[date])
        generator, last = chain.drift(t, x, alpha, mu, lam), mu
        prices.append(mu._price)
        stocks.append(next_stock(game, t, mu, lam))
        shares = torch.baddbmm(shares, generator.mT, shares, alpha=chain.dt)
        law.append(shares)
        controls.append(alpha)
        generators.append(generator)

    shared = Shared.stacked(prices, stocks)
    final = shared.before_trade(chain.population(shares))
    terminal = per_agent(game.terminal_cost(x, final, policy(chain.dates, final)), x)
    all_shares, all_controls, lam = torch.stack(law), torch.stack(controls), torch.stack(policies)
    mu = shared.running(chain.population(all_shares[:-1], all_controls))
    running = per_agent(game.running_cost(chain.times[:-1], mu.states, all_controls, mu, lam[:-1]), mu.states)
    flow = Flow(
        all_shares,
        all_controls,
        lam,
        torch.stack(generators),
        running[..., None],
        terminal[..., None],
        shared,
    )
    refuse_impossible_rates(game, chain.listed(flow.generator))
    return flow


def payments(chain: Chain, strategy: Strategy) -> Tensor:
    """What each state earns on each date, up to the lump sum: the fall of a table, and its last row."""
    if strategy.payment is None:
        return chain.like.new_zeros(chain.dates + 1, 1, chain.game.state_dim, 1)
    table = strategy.payment.table()[:, None]
    return torch.cat([table[:-1] - table[1:], table[-1:]])


def cost_to_go(chain: Chain, flow: Flow, costs: Tensor) -> Tensor:
    """Each state's expected remaining `costs` under the flow's controls."""
    own = costs.unbind()
    values = [own[-1]]
    steps = (chain.x + flow.generator * chain.dt).unbind()
    for cost, step in zip(own[-2::-1], steps[::-1], strict=True):
        values.append(torch.baddbmm(cost, step, values[-1]))
    return torch.stack(values[::-1])
