"""Simulations for risk-sensitive agents, who act as if the noise were tilted against them.

Let Y pay the premium R/2 |z|² Δt in each step, and shift the noise by R z Δt. By Girsanov's theorem, which is
exact for normal steps, log E exp(R·cost) / R is then Y₀ + log E exp(−R·residual) / R, whatever z is. Copies
take that shift. What is left in the exponent is small, so few of them measure it well.
"""

from functools import partial

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Noise, Size, seed_of
from stackelberg_mfg.engine.rollout import Multiplier
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.risk import UNBOUNDED, certainty_equivalent, risk_weights
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.costs import PathCosts
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.euler import Extension, Step
from stackelberg_mfg.particles.extensions import tilt_of
from stackelberg_mfg.particles.paths import Trajectories
from stackelberg_mfg.particles.tail import sample_tail

_FEW_COPIES = 256
# Beyond this standard deviation of R·residual, the weights exp(−R·residual) fade out.
_WIDEST_WEIGHTS = 0.6
# The tail index of exp(R·residual) is 1 where the expectation breaks down. Samples tell little above this.
_HEAVIEST_TAIL = 0.7


def with_tilt(diffusion: Diffusion, active: Tensor, perturb: Extension | None = None) -> Extension:
    """After `perturb`, shift the noise of the agents that are `active`, shaped (dates, agents, 1)."""

    def tilted(step: Step) -> Step:
        step = perturb(step) if perturb else step
        shift = active[step.date] * tilt_of(diffusion, step)
        total = shift if step.displacement is None else step.displacement + shift
        return step._replace(next_x=step.next_x + shift, displacement=total)

    return tilted


def active_copies(ensemble: Ensemble, first_date: int | None = None) -> Tensor:
    """Which agents are tilted on each date: all copies from `first_date` on.

    Without one, half start at once, and the rest follow their originals for a while. So the control is also
    tested where the population is, and not only where the tilted noise leads.
    """
    diffusion, originals = ensemble.diffusion, ensemble.originals
    assert originals is not None
    first = (2 * (originals // 2 * 2) - ensemble.copied) * diffusion.dates // ensemble.copied
    first = first if first_date is None else torch.full_like(first, first_date)
    active = torch.arange(diffusion.dates).to(first)[:, None] >= first
    return torch.nn.functional.pad(active.to(diffusion.like), (ensemble.members, 0))[..., None]


def simulated_costs(
    diffusion: Diffusion, strategy: Strategy, noise: Noise, keep_features: tuple[str, ...] = ()
) -> PathCosts:
    """Of the members, with tilted copies if the agents' cost or a rare event needs them."""
    if not diffusion.aversion or strategy.explicit:
        ensemble = Ensemble(diffusion, noise, tail=sample_tail(diffusion, noise, strategy.tilts))
        return PathCosts(Trajectories(ensemble, strategy, keep_features=keep_features))
    members = noise.initial.shape[1]
    copies = members if diffusion.game.payment else min(members, _FEW_COPIES)
    ensemble = Ensemble(diffusion, noise, torch.arange(copies), exact=not torch.is_grad_enabled())
    tilt = with_tilt(diffusion, active_copies(ensemble, 0))
    return PathCosts(Trajectories(ensemble, strategy, tilt, keep_features), slice(members, None))


def with_multiplier(
    diffusion: Diffusion, strategy: Strategy, noise: Noise, multiplier: Multiplier, pairs: int, epsilon: float
) -> tuple[PathCosts, Tensor]:
    """E[Λ·(1 − exp(−R·residual)) / R] under the tilted noise, from copies displaced by ±ε ψ."""
    response, (populations, members, _) = strategy.response, noise.initial.shape
    ensemble = Ensemble(diffusion, noise, torch.arange(pairs).repeat(2))
    active, psi = active_copies(ensemble), response.layers(multiplier.weight, populations)
    side = torch.cat([active.new_zeros(members), active.new_ones(pairs), -active.new_ones(pairs)])
    deltas: list[Tensor] = []

    def along_psi(step: Step) -> Step:
        delta = torch.bmm(psi[step.date], step.features).mT * active[step.date]
        deltas.append(delta * (side[:, None] * epsilon * diffusion.dt))
        return step._replace(next_x=step.next_x + deltas[-1], displacement=deltas[-1])

    paths = Trajectories(ensemble, strategy, with_tilt(diffusion, active, along_psi))
    costs = PathCosts(paths, active[0, :, 0].nonzero()[:, 0])
    residual, swings = costs.accrued + costs.utility, _swings(costs, torch.stack(deltas))
    ahead, behind = residual[:, members:].chunk(2, 1)
    surprise = -_without_start(paths, (ahead + behind) / 2)
    # Far from the answer a few paths would take all the weight. Without weights, the step is Newton's.
    spread = shards.average(surprise.detach().var(1).mean()).sqrt() * abs(diffusion.aversion)
    tempered = strategy.weighs_risk * diffusion.aversion / (spread / _WIDEST_WEIGHTS).clamp_min(1) ** 4
    weights = risk_weights(surprise, tempered).repeat(1, 2) * side[members:]

    change = (weights * (residual + swings)[:, members:]).mean()
    # Σ z·ΔW has mean zero whatever z is, so its gradient in z's weights is pure noise: take it out.
    with torch.no_grad():
        features = torch.stack([own[..., members:] for own in paths.passes["response"].features])
        luck = (features @ (weights[..., None] * ensemble.own_shocks[:, :, members:])).mean(1) / (2 * pairs)
    change = change - (response.in_time(response.weight - multiplier.hedged_with) * luck).sum()
    costs.tested = active
    return costs, shards.average(change) / (epsilon * diffusion.game.T)


def nearby_gains(
    ensemble: Ensemble, strategy: Strategy, active: Tensor, deviate: Extension
) -> tuple[Tensor, Trajectories]:
    """What each run of copies takes off her certainty equivalent, shaped (populations, runs)."""
    diffusion, members, aversion = ensemble.diffusion, ensemble.members, ensemble.diffusion.aversion

    def by_run(values: Tensor) -> Tensor:
        return values[:, members:].unflatten(1, (-1, ensemble.copied))

    with torch.no_grad():
        same = Ensemble(diffusion, ensemble.noise, torch.arange(ensemble.copied))
        tilt = with_tilt(diffusion, active[:, : members + ensemble.copied])
        loyal = PathCosts(Trajectories(same, strategy, tilt))
        before = by_run(-loyal.accrued - loyal.utility)[:, 0]
        level = before - (before := _without_start(loyal.paths, before))

    deltas: list[Tensor] = []

    def recorded(step: Step) -> Step:
        step = deviate(step)
        assert step.displacement is not None
        deltas.append(step.displacement.expand_as(step.x))
        return step

    costs = PathCosts(paths := Trajectories(ensemble, strategy, with_tilt(diffusion, active, recorded)))
    delta = torch.stack(deltas)
    # The deviation's own displacement is no noise, so z must not hedge it.
    after = by_run(costs.played_cost() - costs.utility - (costs.z_dw - paths.costates * delta).sum((0, -1)))
    gains = certainty_equivalent(before, aversion)[:, None] - certainty_equivalent(
        after - level[:, None], aversion
    )
    if not strategy.explicit:
        gains = gains + (risk_weights(before, aversion)[:, None] * by_run(_swings(costs, delta))).mean(-1)
    return gains, paths


def distant_gains(costs: PathCosts) -> Tensor:
    """Likewise under the true noise, as far from the population z says nothing of how to tilt it."""
    ensemble, paid = costs.ensemble, costs.played_cost() - costs.utility
    runs = torch.cat([paid[:, : ensemble.copied], paid[:, ensemble.members :]], 1)
    worth = certainty_equivalent(runs.unflatten(1, (-1, ensemble.copied)), ensemble.diffusion.aversion)
    return worth[:, :1] - worth[:, 1:]


@torch.no_grad()
def breakdown(diffusion: Diffusion, strategy: Strategy, size: Size, seed: int) -> list[str]:
    """A fault if the tail of exp(R·cost) is too heavy, by Hill's estimate of its index."""
    if not diffusion.aversion or strategy.explicit:
        return []
    noise = diffusion.draw(size.batch(), seed_of(seed, "best_response"))
    ensemble = Ensemble(diffusion, noise, torch.arange(size.agents))
    costs = PathCosts(Trajectories(ensemble, strategy, with_tilt(diffusion, active_copies(ensemble, 0))))
    left = -(costs.accrued + costs.utility)[:, size.agents :]
    # Participation is judged before X₀ is drawn.
    left = left if diffusion.game.payment else _without_start(costs.paths, left)
    exponents = (diffusion.aversion * left).flatten()
    top = exponents.topk(int(3 * len(exponents) ** 0.5)).values
    return [] if (top - top[-1]).mean() <= _HEAVIEST_TAIL else [UNBOUNDED]


def _swings(costs: PathCosts, delta: Tensor) -> Tensor:
    """As `PathCosts.curvature_term`, for the part `delta` of the displacements."""
    return (delta * costs.linear_swings(costs.ensemble.own_shocks)).sum((0, -1))


def _without_start(paths: Trajectories, totals: Tensor) -> Tensor:
    """Totals of the first members' copies, less what X₀ predicts of them. An agent has seen X₀."""
    if not paths.diffusion.random_start:
        return totals
    starts = (path[0, :, : totals.shape[1]].detach().double() for path in (paths.states, paths.costates))
    return paths.ensemble.types.each(partial(_unexplained, paths.diffusion), totals, *starts, axis=1)


def _unexplained(diffusion: Diffusion, totals: Tensor, x: Tensor, p: Tensor) -> Tensor:
    with torch.no_grad():
        x = (x - x.mean((0, 1))) / diffusion.unit
        rise = (p * x * diffusion.unit).sum(-1, keepdim=True)
        causes = torch.cat([torch.ones_like(rise), x, rise / (rise.square().mean().sqrt() + 1e-30)], -1)
        gram = causes.mT @ causes + 1e-6 * torch.eye(causes.shape[-1]).to(causes)
        fitted = causes @ torch.linalg.solve_ex(gram, causes.mT @ totals.double()[..., None]).result
    return totals - fitted[..., 0].to(totals)
