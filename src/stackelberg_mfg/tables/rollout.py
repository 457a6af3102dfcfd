"""What solvers read of a finite game's flow.

`Strategy.response` is a table u of values. Z is its jump from the agent's state to each other one, and the
noise is the compensated jumps, so Y moves by −f Δt + u'(X') − E[u'(X') | X] in a step.
"""

import torch
from torch import Tensor

from stackelberg_mfg.engine.rollout import Multiplier, Penalty, Rollout
from stackelberg_mfg.engine.score import Curves
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.engine.type_results import with_type_curves
from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.equations.moving_bounds import played
from stackelberg_mfg.equations.payment import linear_price
from stackelberg_mfg.equations.typed import typed
from stackelberg_mfg.tables.chain import Chain, jumps
from stackelberg_mfg.tables.flow import cost_to_go, forward_flow, payments
from stackelberg_mfg.tables.normal_map import bound_term


class ChainRollout(Rollout):
    def __init__(self, chain: Chain, strategy: Strategy, multiplier: Multiplier | None = None) -> None:
        game, flow = chain.game, forward_flow(chain, strategy)
        self.chain, self.strategy, self.flow = chain, strategy, flow
        self.states, self.controls, self.policy = flow.shares, flow.controls, flow.policy
        self._controllable = chain.controllable if strategy.explicit else None
        shares, self.shared = flow.shares, flow.shared
        self._mu = mu = flow.shared.running(chain.population(shares[:-1], flow.controls))
        self.costs, self.earned = flow.costs(chain.dt), payments(chain, strategy)
        cost, paid, self.shift = (shares * self.costs).sum(), (shares * self.earned).sum(), strategy.shift
        if game.payment and (strategy.binds_participation or strategy.explicit):
            self.shift = cost - paid - game.kappa
        f0 = game.principal_running_cost(chain.times[:-1], mu.states, flow.controls, mu, flow.policy[:-1])
        g0 = game.principal_terminal_cost(
            chain.x, flow.shared.before_trade(chain.population(shares[-1])), flow.policy[-1]
        )
        principal = (shares[:-1, ..., 0] * per_agent(f0, mu.states)).sum() * chain.dt
        principal = principal + (shares[-1, ..., 0] * per_agent(g0, chain.x)).sum()
        # The payment's table and its lump sum are in utility.
        principal = principal + (game.inverse_utility(paid + self.shift) if game.payment else 0.0)
        self.principal_cost, self.agent_cost = principal[None], (cost - paid - self.shift)[None]

        self._u = u = strategy.response.table()[:, None]
        # The lump sum changes no choice, so the table leaves it out.
        self._y0 = (shares[0] * u[0]).sum() - self.shift
        bound = strategy.binds_initial_value or strategy.explicit
        self._offset = game.kappa - self._y0 if bound else torch.zeros_like(self._y0)
        # R sums each date's Bellman error along the path, and this is the expected rest of that sum.
        self._gap = (
            torch.zeros_like(u)
            if strategy.explicit
            else u - cost_to_go(chain, flow, self.costs - self.earned)
        )
        if self._controllable is not None:
            self.multiplier_term = bound_term(chain, flow, jumps(u[1:, 0]), self._controllable)
        elif multiplier is not None:
            self.multiplier_term = (multiplier.weight * self._gap[:, 0]).mean()
        else:
            self.multiplier_term = cost * 0

    def penalty(self, function: Penalty | None = None) -> Tensor:
        shares, gap, offset = self.flow.shares, self._gap, self._offset
        if self.strategy.explicit:
            return torch.zeros_like(offset)
        ahead = gap[1:] + self.flow.generator @ gap[1:] * self.chain.dt
        rest = (shares * gap**2).sum() - (shares[:-1] * ahead**2).sum()
        return rest + 2 * offset * (shares[0] * gap[0]).sum() + offset**2

    def top_up(self, shortfall: Tensor) -> Tensor:
        return linear_price(self.chain.game, shortfall) if self.chain.game.payment else shortfall

    def control_benefit(self) -> Tensor:
        chain, shares = self.chain, self.flow.shares[:-1]
        mu, z = self._mu, jumps(self._u[1:, 0])
        benefit = chain.hamiltonian.benefit(
            chain.times[:-1], mu.states, self.controls, z, mu, self.policy[:-1]
        )
        return (shares[..., 0] * benefit).sum() * chain.dt

    def market_imbalance(self) -> float:
        mu, t, market = self._mu, self.chain.times[:-1], self.chain.market
        return market.imbalance(t, mu.states, self.controls, mu, self.policy[:-1]) if market else 0.0

    def mean_paths(self) -> tuple[Tensor, Tensor, Tensor]:
        shares = self.flow.shares[:, 0]
        policy, control = ((shares[: len(p)] * p[:, 0]).sum(1) for p in (self.policy, self._played()))
        return policy, shares[..., 0], control

    def _played(self) -> Tensor:
        chain, mu = self.chain, self.chain.population(self.flow.shares[:-1])
        return played(chain.game, chain.times[:-1], mu.states, self.controls, mu, self.policy[:-1])

    def curves(self, dt: float) -> Curves:
        curves, game, shares = super().curves(dt), self.chain.game, self.flow.shares[:-1, 0]
        if (view := typed(game)) is None:
            return curves
        costs = (shares * self.costs[:-1, 0]).view(len(shares), view.count, -1).sum(-1) / view.shares.to(
            shares
        )
        values = self.initial_values() @ self._by_type() - (costs.cumsum(0) - costs)
        values = values.repeat_interleave(view.own_dim, 1)[..., None]
        return with_type_curves(curves, game, shares, self.chain.x, self._played()[:, 0], values)

    def initial_values(self) -> Tensor:
        """Y₀ in each state. A payment leaves each type just what it accepts."""
        u, game = self._u[0, 0, :, 0], self.chain.game
        if game.payment and typed(game):
            return u - self._beyond_kappa(u) - u @ self.chain.p0 + self.mean_value()[0]
        return u - u @ self.chain.p0 + self.mean_value()[0]

    def transfers(self) -> Tensor:
        """What each state's type is paid beyond the lump sum. With a linear utility that moves nobody."""
        if not (self.chain.game.payment and typed(self.chain.game)):
            return torch.zeros_like(self.chain.p0)
        return self._beyond_kappa(cost_to_go(self.chain, self.flow, self.costs - self.earned)[0, 0, :, 0])

    def _beyond_kappa(self, values: Tensor) -> Tensor:
        """For each state, by how much more than the average its type's mean value exceeds its κ."""
        by_type = self._by_type()
        excess = values @ by_type - self.chain.game.kappa_excess.to(values)  # type: ignore[attr-defined]
        return excess.repeat_interleave(len(values) // len(excess)) - values @ self.chain.p0

    def _by_type(self) -> Tensor:
        """Each type's initial law, shaped (states, types)."""
        view, p0 = typed(self.chain.game), self.chain.p0
        assert view is not None
        return torch.block_diag(*p0.view(view.count, -1, 1)) / view.shares.to(p0)

    def mean_value(self) -> Tensor:
        spent = (self.flow.shares[:-1] * self.costs[:-1]).sum((1, 2, 3)).cumsum(0)
        return self._y0 + self._offset - torch.cat([spent.new_zeros(1), spent])

    def gram(self, name: str) -> Tensor:
        network, explicit = getattr(self.strategy, name), self.strategy.explicit
        dates, rows = len(network.basis), network.weight.shape[1]
        if name == "policy" or (name == "response" and not explicit):
            return network.gram(torch.eye(rows).to(self.chain.like).expand(dates, -1, -1) / rows)
        return network.gram(self._incentive_moments(1e-3 if explicit else 0.5))

    def output_size(self, name: str) -> float:
        network = getattr(self.strategy, name)
        table = network.table().double()
        weights = table if network.per_step else table[:1]
        return float((weights.mT @ self.gram(name) @ weights).sum().sqrt())

    def _incentive_moments(self, ridge: float) -> Tensor:
        """Measure a change of the values by the change of controls that it causes, however weak that is.

        A learned payment also moves the values of earlier dates, which this misses, so it needs more `ridge`.
        """
        chain, strategy, flow = self.chain, self.strategy, self.flow
        with torch.enable_grad():
            z = jumps(strategy.response.table()[1:]).detach().requires_grad_()
            shares, controls = flow.shares[:-1].detach(), flow.controls.detach()
            mu = flow.shared.detached().running(chain.population(shares, controls))
            alpha = chain.hamiltonian.best(
                chain.times[:-1],
                mu.states,
                z,
                mu,
                flow.policy[:-1].detach(),
                controls,
                self._controllable,
            )
            moments = torch.zeros_like(z)
            for component in alpha.unbind(-1) if alpha.requires_grad else ():
                (slope,) = torch.autograd.grad(component.sum(), z, retain_graph=True, materialize_grads=True)
                slope = slope - torch.diag_embed(slope.sum(-1))
                moments += slope.mT @ (shares * slope)
        moments = torch.cat([moments[:1], moments])[:, 0]
        return moments + (ridge * moments.diagonal(dim1=1, dim2=2).mean() + 1e-12) * chain.x
