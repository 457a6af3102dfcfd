"""Under an explicit payment p is about the gradient of the principal's value, so it can hedge her cost."""

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Noise
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.costs import PathCosts
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.euler import Step
from stackelberg_mfg.particles.landings import other_last_shocks
from stackelberg_mfg.particles.paths import Trajectories
from stackelberg_mfg.particles.rollout import ParticleRollout
from stackelberg_mfg.particles.surprises import surprises


def hedged_rollout(
    diffusion: Diffusion, strategy: Strategy, noise: Noise
) -> tuple[ParticleRollout, list[Step]]:
    """Its `multiplier_term` is zero. Its gradient has mean zero, and cancels most noise in her cost's."""
    steps: list[Step] = []

    def record(step: Step) -> Step:
        steps.append(step)
        return step

    costs = PathCosts(paths := Trajectories(Ensemble(diffusion, noise), strategy, record))
    if strategy.reads_path:
        earlier = (costs.linear_swings(noise.own).detach()[:-1] * paths.states[1:-1]).sum()
    else:
        earlier = surprises(paths, steps, slice(None))
    hedge = (earlier + _last_surprise(paths)) / costs.cost.numel()
    rollout = ParticleRollout(costs)
    rollout.multiplier_term = shards.average(hedge.detach() - hedge)
    return rollout, steps


def _last_surprise(paths: Trajectories) -> Tensor:
    """Both terminal costs, which she bears, less their means over the last shock."""
    ensemble, game, x = paths.ensemble, paths.diffusion.game, paths.final_state
    others = other_last_shocks(paths, torch.arange(ensemble.members, device=x.device))
    landings = torch.cat([x[:, None], (x - ensemble.own_shocks[-1])[:, None] + others], 1)
    mu, lam = ensemble.population(paths.diffusion.dates, x.detach()), paths.policy[-1].detach().mean(1, True)
    x, mu = landings.flatten(1, 2), paths.shared.detached().before_trade(mu)
    cost = per_agent(game.terminal_cost(x, mu, lam), x) + per_agent(
        game.principal_terminal_cost(x, mu, lam), x
    )
    cost = cost.reshape(landings.shape[:-1])
    return (cost[:, 0] - cost[:, 1:].mean(1)).sum()
