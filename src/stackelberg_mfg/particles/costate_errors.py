"""How far p is from the gradient of an agent's value, measured on each date along each copy's path."""

from collections.abc import Callable

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Noise
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.particles.costs import PathCosts
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.euler import Step
from stackelberg_mfg.particles.extensions import displaced
from stackelberg_mfg.particles.feedback import Feedback
from stackelberg_mfg.particles.landings import other_last_shocks
from stackelberg_mfg.particles.paths import Trajectories
from stackelberg_mfg.particles.surprises import surprises


class CostateErrors:
    """Given a copy's past, the mean of her `errors` is p less the gradient of her value.

    They come from the derivative of her cost along her path, which alone would be far too noisy. So the
    terminal cost is averaged over several landings of the last step, and from each earlier step is taken the
    surprise that it brings to p. The first `measured` members are copied `runs` times, and `errors` are those
    of the first run. Shapes are (dates, populations, copies, m).
    """

    @torch.enable_grad()
    def __init__(
        self,
        diffusion: Diffusion,
        strategy: Strategy,
        noise: Noise,
        measured: int,
        runs: int = 1,
        displacement: Callable[[Step], Tensor] = lambda step: torch.zeros_like(step.x),
    ) -> None:
        steps: list[Step] = []

        def displace(step: Step) -> Step:
            with torch.no_grad():
                delta = displacement(step)
            steps.append(displaced(step, delta.requires_grad_()))
            return steps[-1]

        originals = torch.arange(measured, device=diffusion.like.device).repeat(runs)
        self.steps, self.ensemble = steps, Ensemble(diffusion, noise, originals)
        self.paths = paths = Trajectories(self.ensemble, strategy, displace)
        self.costs = costs = PathCosts(paths)
        own, self.first = slice(members := self.ensemble.members, None), slice(members, members + measured)
        assert paths.displacements is not None
        self.p, self.displacements = paths.costates[:, :, own], paths.displacements[:, :, own]
        self.shocks = self.ensemble.own_shocks[:, :, own]

        self.last_shocks = other_last_shocks(paths, originals)
        landings = (paths.final_state[:, own] - self.shocks[-1])[:, None] + self.last_shocks
        running = costs.running[:, :, own].sum(0) * diffusion.dt
        self.cost = running + (self._terminal_cost(landings) - costs.utility_at(landings)).mean(1)

        hedge = self._hedge_along_paths() if strategy.reads_path else surprises(paths, steps, self.first)
        *slopes, at_landings = torch.autograd.grad(
            hedge + (costs.common_curvature_term() - self.cost).sum(),
            [*(step.displacement for step in steps), landings],  # type: ignore[arg-type]
            retain_graph=True,
            materialize_grads=True,
        )
        self.terminal_slopes = -at_landings * landings.shape[1]
        slope = torch.stack([slope[:, self.first].mT for slope in slopes]).mT
        self.errors = self.p[:, :, :measured].detach() + slope

    @torch.no_grad()
    def landing_costates(self) -> Tensor:
        """The mean gradient of the value where a displaced step lands: p + Γδ, Γ by Stein's identity."""
        volatility = self.paths.diffusion.volatility
        pull = volatility.per_variance(self.displacements)
        earlier = self.p.diff(dim=0) * (self.shocks[:-1] * pull[:-1]).sum(-1, keepdim=True)
        last = (self.terminal_slopes * (self.last_shocks * pull[-1, :, None]).sum(-1, keepdim=True)).mean(1)
        landing = self.p + torch.cat([earlier, last[None]])
        if volatility.rank == self.p.shape[-1]:
            return landing
        return landing + self.costs.linear_swings(volatility.beyond_noise(self.displacements))

    def _terminal_cost(self, landings: Tensor) -> Tensor:
        paths, members, x = self.paths, self.ensemble.members, landings.flatten(1, 2)
        lam = paths.policy[-1]
        if lam.shape[1] > 1:
            everyone = torch.cat([paths.final_state[:, :members], x], 1)
            feedback = Feedback(paths.diffusion, paths.strategy, self.ensemble.forward_pass)
            lam = feedback.policy(paths.diffusion.dates, everyone, paths.final)[:, members:]
        cost = per_agent(paths.diffusion.game.terminal_cost(x, paths.final, lam), x)
        return cost.reshape(landings.shape[:-1])

    def _hedge_along_paths(self) -> Tensor:
        """A memory cannot be asked about other landings, so Σ z·ΔW stands in for the surprises."""
        moves = self.displacements.detach() + torch.cat([self.shocks[:-1], 0 * self.shocks[-1:]])
        swings = self.costs.linear_swings(moves).detach()
        return (self.p * moves + swings * self.displacements).sum()
