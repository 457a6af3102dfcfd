"""What solvers read of a simulation of particles. Copies are left out."""

import math

import torch
from torch import Tensor

from stackelberg_mfg.engine.rollout import Linearisation, Penalty, Rollout
from stackelberg_mfg.engine.score import Array, Curves
from stackelberg_mfg.engine.type_results import with_type_curves
from stackelberg_mfg.equations.moving_bounds import played
from stackelberg_mfg.equations.payment import linear_price
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.calibration import fit_initial_value
from stackelberg_mfg.particles.costs import PathCosts
from stackelberg_mfg.particles.jacobian import linearise


class ParticleRollout(Rollout):
    def __init__(self, costs: PathCosts) -> None:
        self.costs, self.paths, self.ensemble = costs, costs.paths, costs.ensemble
        self.states, self.controls, self.policy = (
            path[:, :, : self.ensemble.members] for path in self.paths.observed()
        )
        self.shared = self.paths.shared
        self.principal_cost = costs.principal_cost()
        self.agent_cost = costs.agent_cost(costs.utility)
        self.multiplier_term, self.shift = self.states.new_zeros(()), costs.shift

    def penalty(self, function: Penalty | None = None) -> Tensor:
        return self.ensemble.mean((function or torch.square)(self.costs.residual)).mean()

    def residuals(self) -> Tensor:
        return self.costs.residual[:, : self.ensemble.members].flatten()

    @torch.no_grad()
    def population_modes(self) -> Tensor:
        """A change of the others shifts every agent's cost alike, and her drift, which is worth p to her."""
        exposure = self.paths.costates[:, :, : self.ensemble.members].sum((0, -1)).flatten()
        exposure = exposure - shards.average(exposure.mean())
        spread = shards.average(exposure.square().mean()).sqrt().clamp_min(1e-12)
        return torch.stack([torch.ones_like(exposure), exposure / spread], 1)

    def linearise(self) -> Linearisation:
        return linearise(self.costs)

    def control_benefit(self) -> Tensor:
        costs, paths = self.costs, self.paths
        arguments = costs.t, costs.x, paths.controls, paths.whole_costates, costs.mu, costs.lam
        benefit = self.ensemble.while_alive(paths.diffusion.hamiltonian.benefit(*arguments)[..., None])
        return self.ensemble.mean(benefit[..., 0].sum(0)).mean() * costs.dt

    def market_imbalance(self) -> float:
        costs, market = self.costs, self.paths.diffusion.market
        return market.imbalance(*costs.with_twins()) if market else 0.0

    def mean_paths(self) -> tuple[Tensor, Tensor, Tensor]:
        paths = (path.double().mT for path in (self.policy, self.states, self._played()))
        policy, state, control = (self.ensemble.types.weighed(path).mean((1, 3)) for path in paths)
        return policy, state, control

    def _played(self) -> Tensor:
        costs = self.costs
        alpha = played(costs.game, costs.t, costs.x, self.paths.controls, costs.mu, costs.lam)
        return self.ensemble.while_alive(alpha)

    def curves(self, dt: float) -> Curves:
        curves, types = super().curves(dt), self.ensemble.types
        if types.emphasis is None:
            return curves
        values = self.costs.values()[..., : types.members]
        if self._residual_has_risk:
            risks = torch.stack(self.costs.certain_by_type(-self.costs.residual)).mean(1)
            values = (
                values
                + types.own(risks)[: types.members]
                * torch.linspace(1, 0, len(values)).to(values)[:, None, None]
            )
        tables = (
            path[: len(self.controls), :, : types.members].double().mean(1)
            for path in (self.states, self._played(), values[..., None])
        )
        return with_type_curves(curves, self.costs.game, types.emphasis[:, None], *tables)

    @property
    def _residual_has_risk(self) -> bool:
        return self.costs.witnesses is not None and "initial_value" in self.paths.passes

    def mean_value(self) -> Tensor:
        costs, values = self.costs, self.ensemble.mean(self.costs.values()).mean(1)
        if not self._residual_has_risk:
            return values
        # The residual's own risk is part of her value. It arises along the whole horizon.
        return values + costs.certain(-costs.residual).mean() * torch.linspace(1, 0, len(values)).to(values)

    @torch.no_grad()
    def gram(self, name: str) -> Tensor:
        network, members = getattr(self.paths.strategy, name), self.ensemble.members
        if name not in self.paths.passes:
            return network.gram(self.states.new_ones(len(network.basis), 1, 1))
        forward = self.paths.passes[name]
        if name == "response" and self.costs.tested is not None:
            tested = self.ensemble.while_alive(self.costs.tested[:, None] ** 2)[:, :, members:]
            features = torch.stack(forward.features)[..., members:] * tested.sqrt().mT
            return network.gram(shards.average((features @ features.mT).mean(1)) / self.ensemble.copies)
        if name != "payment":
            # The agents' equations are sums over the members who have copies, so their Gram matrix is too.
            agents = (self.ensemble.copied or members) if name == "response" else members
            return network.gram(shards.average(forward.moments(agents)))
        # A payment sums over dates, and its constant is the lump sum: so this is the form of its variance.
        features = torch.tensordot(network.basis.T, torch.stack(forward.features)[..., :members], 1)
        features = features.transpose(1, 2).flatten(2).flatten(0, 1).double()
        features = features - shards.average(features.mean(1, keepdim=True))
        return shards.average(features @ features.T / features.shape[1])[None]

    def output_size(self, name: str) -> float:
        if name == "rent":
            return float(self.costs.utility.std())
        if name == "payment":
            return float(self.costs.payment.std())
        return float(self.paths.costates.square().mean((0, 1, 2)).sum().sqrt())

    def payment_change(self, by_gram: float, by_incentive: float) -> float:
        """Many payments give the same incentives at the same cost, so a payment has moved as far as z has."""
        return by_incentive

    def martingale(self) -> Tensor:
        return self.costs.martingale

    def top_up(self, shortfall: Tensor) -> Tensor:
        costs, mean = self.costs, shortfall.mean()
        if not costs.game.payment:
            return shortfall
        if not (costs.game.defines("utility") or self.paths.diffusion.payment.bounded):
            return linear_price(costs.game, shortfall)
        # Linear in each population's shortfall, at the price of utility on this sample.
        nudge = 1e-2 * costs.utility.std() + 1e-3
        price = (costs.top_up(mean + nudge)[1] - costs.top_up(mean - nudge)[1]) / (2 * nudge)
        return costs.top_up(mean)[1] + price * (shortfall - mean)

    def payment_sample(self) -> tuple[Array, Array] | None:
        if not self.costs.game.payment:
            return None
        pair = self.states[-1, ..., 0], self.costs.payment[:, : self.ensemble.members]
        final, payment = (values.flatten()[:2048].double().cpu().numpy() for values in pair)
        return final, payment

    def standardise(self, *, beyond: float = math.inf, pin: bool = False) -> bool:
        return self.paths.standardise(beyond=beyond, pin=pin)

    def fit_initial_value(self) -> None:
        fit_initial_value(self.costs)
