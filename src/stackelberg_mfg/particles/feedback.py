"""A strategy as the functions λ and z that the Euler scheme calls, date after date."""

from collections.abc import Callable

import torch
from torch import Tensor

from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.networks.network import ForwardPass, Network
from stackelberg_mfg.particles.costate_scale import costate_scale_of
from stackelberg_mfg.particles.diffusion import Diffusion


class Feedback:
    def __init__(
        self, diffusion: Diffusion, strategy: Strategy, begin: Callable[[Network], ForwardPass] = ForwardPass
    ) -> None:
        self.diffusion, self.strategy = diffusion, strategy
        # One for each network that reads more than time.
        self.passes = {
            name: begin(network)
            for name, network in strategy.named_children()
            if isinstance(network, Network)
            and network.encoder
            and (name != "policy" or strategy.policy_reads != "t")
        }
        table = strategy.policy_table(diffusion.dates, diffusion.policy_bounds)
        self.policy_table = None if table is None else table[:, None]
        self._policy_rows = () if self.policy_table is None else self.policy_table.unbind()

    def policy(self, date: int, x: Tensor, mu: Population) -> Tensor:
        if self._policy_rows:
            return self._policy_rows[date]
        diffusion, rule, reads = self.diffusion, self.strategy.rule, self.strategy.policy_reads
        if callable(rule):
            return rule(diffusion.times[date], x, mu).expand(*x.shape[:-1], diffusion.game.policy_dim)
        if reads == "t_mu":
            lam = self.passes["policy"](date, diffusion.game.statistics(mu).mT)
        else:
            lam = self.passes["policy"](date, self._join(x, mu if reads == "t_x_mu" else None))
        return lam if diffusion.policy_bounds is None else lam.clamp(*diffusion.policy_bounds)

    def inputs(self, x: Tensor, mu: Population, y: Tensor | None = None) -> Tensor:
        """What z and the payment read, shaped (populations, inputs, agents)."""
        return self._join(x, mu if self.strategy.reads_population else None, y)

    def costate(self, date: int, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """p and any Γ, and the features from which they come."""
        response = self.passes["response"]
        outputs, scale = response(date, inputs), costate_scale_of(self.strategy)
        return scale.costate(outputs) if scale else outputs, response.features[-1]

    def _join(self, x: Tensor, mu: Population | None, y: Tensor | None = None) -> Tensor:
        parts = [x.mT]
        if mu is not None:
            parts.append(self.diffusion.game.statistics(mu).mT.expand(-1, -1, x.shape[1]))
        if y is not None:
            parts.append(y.mT)
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)
