"""Deviations that head for a distant aim, which no small change of the control would find.

Many aims are scattered around the population. Each is moved downhill on the cost of a straight way there,
which needs no simulation. Copies then really steer to the best of them, and to some as they were scattered.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Noise
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.hamiltonian import derivative, per_agent
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.typed import own_dim, type_count
from stackelberg_mfg.particles.deviations import gains_of_copies
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.euler import Step
from stackelberg_mfg.particles.paths import Trajectories

AIMS = 512
# In spreads of the population.
NEAREST, FARTHEST = 1.5, 50.0
_DATES, _OTHERS, _DESCENT_STEPS = 5, 64, 24
_SIMULATED, _COPIES = 64, 8


@dataclass(frozen=True)
class Steering:
    """Toward `aims` (..., m), to arrive at `arrivals` (..., 1) and stay. Across `directions` she plays as
    recommended. `steer` takes a wanted change of the drift to one of the control.

    Components beyond `own_dim` hold the type, and only agents of the aim's own type steer.
    """

    aims: Tensor
    directions: Tensor
    arrivals: Tensor
    steer: Tensor
    spread: Tensor
    dt: float
    own_dim: int

    def __call__(self, step: Step) -> Tensor:
        time_left = (self.arrivals - step.t).clamp_min(2 * self.dt)
        lacking = ((self.aims - step.x) / time_left - step.drift) / self.spread
        along = (lacking * self.directions).sum(-1, keepdim=True) * self.directions
        called = ((self.aims - step.x)[..., self.own_dim :].abs() < 0.5).all(-1, keepdim=True)
        return (called * along * self.spread) @ self.steer

    def of(self, rows: Tensor | int) -> "Steering":
        return replace(
            self, aims=self.aims[rows], directions=self.directions[rows], arrivals=self.arrivals[rows]
        )


@torch.no_grad()
def best_aim(
    paths: Trajectories, strategy: Strategy, noise: Noise, seed: int, label: int = 0
) -> Steering | None:
    """The steering that gains a type most or, if none gains, that to a valley which training may deepen."""
    ways, generator = _StraightWays(paths, label), torch.Generator().manual_seed(seed)
    m, like = paths.states.shape[-1], paths.diffusion.like
    directions = torch.randn(AIMS, m, generator=generator, dtype=torch.float32)
    movable = paths.diffusion.movable.cpu()
    directions = directions * movable if movable.any() else directions
    radii = NEAREST * (FARTHEST / NEAREST) ** torch.rand(AIMS, 1, generator=generator, dtype=torch.float32)
    scattered = (radii * directions / directions.norm(dim=1, keepdim=True)).to(like)
    # A prize may be paid at T, or all the while that she is there.
    arrivals = like.new_tensor([1.0, 0.3]).repeat(AIMS // 2)[:, None]

    offsets, costs, at_rest = ways.descend(scattered, arrivals)
    valleys = _distinct(offsets, costs.where(at_rest & (offsets.norm(dim=1) > NEAREST), torch.inf))
    lowest = costs.where(offsets.norm(dim=1) > NEAREST, torch.inf).argsort()[: _SIMULATED // 4]
    rows = torch.cat([valleys, lowest, torch.arange(_SIMULATED - len(valleys) - len(lowest)).to(lowest)])
    polished = (torch.arange(_SIMULATED).to(rows) < len(valleys) + len(lowest))[:, None]
    steering = ways.steering(torch.where(polished, offsets[rows], scattered[rows]), arrivals[rows])

    few = Noise(noise.initial[:8], noise.own[:, :8], None if noise.common is None else noise.common[:, :8])
    copies = max(_COPIES // len(few.initial), 2 * type_count(paths.diffusion.game))
    ensemble = Ensemble(paths.diffusion, few, torch.arange(copies).repeat(_SIMULATED))
    everyone = torch.cat(
        [rows.new_zeros(ensemble.members), torch.arange(_SIMULATED).to(rows).repeat_interleave(copies)]
    )
    gains = gains_of_copies(ensemble, strategy, steering.of(everyone))[0]
    gains = (
        gains.unflatten(1, (_SIMULATED, copies)).mean((0, 2)).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    )
    if gains.max() > 0:
        return steering.of(int(gains.argmax()))
    return steering.of(int(gains[: len(valleys)].argmax())) if len(valleys) else None


def _distinct(offsets: Tensor, costs: Tensor) -> Tensor:
    """The indices of the cheapest offsets with a finite cost that lie apart from each other."""
    chosen: list[int] = []
    while len(chosen) < _SIMULATED // 4 and costs.min() < torch.inf:
        chosen.append(int(costs.argmin()))
        costs = costs.where((offsets - offsets[chosen[-1]]).norm(dim=1) > 1, torch.inf)
    return torch.tensor(chosen, dtype=torch.long, device=offsets.device)


class _StraightWays:
    """Paths without noise that leave the population's mean path at a steady pace, on a few dates.

    An offset is where one ends, from the mean and in spreads. The payment is left to the simulation.
    """

    def __init__(self, paths: Trajectories, label: int) -> None:
        self.diffusion = diffusion = paths.diffusion
        dates = ((torch.arange(_DATES) + 0.5) * diffusion.dates / _DATES).long()
        states, controls = (
            paths.states[:, :1, : paths.ensemble.members],
            paths.controls[dates, :1, : paths.ensemble.members],
        )
        own, played = (paths.ensemble.types.split(path.mT)[label].mT for path in (states, controls))
        self.t, self.spread = diffusion.times[dates], diffusion.least_spread(own[-1, 0].std(0))
        self.x, self.end = own[dates].mean(2, keepdim=True), own[-1].mean(1, keepdim=True)
        self.alpha, policy = played.mean(2, keepdim=True), paths.policy[:, :1].mean(2, keepdim=True)
        self.lam, self.last_lam = policy[dates], policy[-1]
        shared = paths.shared.of_first_population()
        self.mu = shared.running(Population(states[dates, :, :_OTHERS], controls[:, :, :_OTHERS]), dates)
        self.final = shared.before_trade(Population(states[-1, :, :_OTHERS]))
        with torch.enable_grad():
            alpha = self.alpha.clone().requires_grad_()
            drift = diffusion.drift(self.t, self.x, alpha, self.mu, self.lam).expand_as(self.x) / self.spread
            slopes = [derivative(part, alpha, graph=False).mean((0, 1, 2)) for part in drift.unbind(-1)]
        self.drift = drift.detach() * self.spread
        self.steer = torch.linalg.pinv(torch.stack(slopes).nan_to_num(0, 0, 0)).T / self.spread[:, None]

    def cost(self, offsets: Tensor, arrivals: Tensor) -> Tensor:
        diffusion, game, way = (
            self.diffusion,
            self.diffusion.game,
            offsets * self.spread * self.diffusion.movable,
        )
        share = self.t / (arrivals * game.T)
        x, speed = (
            self.x + way * share.clamp_max(1),
            (share < 1) / (share < 1).to(way).mean(0).clamp_min(0.1) * way / game.T,
        )
        alpha = self.alpha.expand(*x.shape[:-1], -1)
        alpha = (
            alpha + (self.drift + speed - diffusion.drift(self.t, x, alpha, self.mu, self.lam)) @ self.steer
        )
        running = per_agent(game.running_cost(self.t, x, self._allowed(alpha), self.mu, self.lam), x)
        # A way that her bounds do not allow has no finite cost.
        running = running.where(((alpha - self._allowed(alpha)) == 0).all(-1), torch.inf)
        end = self.end + way
        return (
            running.mean(0) * game.T + per_agent(game.terminal_cost(end, self.final, self.last_lam), end)
        )[0]

    def descend(self, offsets: Tensor, arrivals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each offset takes steps of its own length. Gives the ends, their costs, and which are at rest."""
        lengths = offsets.norm(dim=1, keepdim=True) / 8
        costs, downhill = self._with_direction(offsets, arrivals)
        for _ in range(_DESCENT_STEPS):
            trial = offsets + lengths * downhill
            trial_costs, trial_downhill = self._with_direction(trial, arrivals)
            better = (trial_costs < costs)[:, None]
            offsets, downhill = trial.where(better, offsets), trial_downhill.where(better, downhill)
            costs, lengths = costs.minimum(trial_costs), lengths * torch.where(better, 1.3, 0.4)
        return offsets, costs, lengths[:, 0] < 0.02

    def steering(self, offsets: Tensor, arrivals: Tensor) -> Steering:
        aims, directions = self.end[0] + offsets * self.spread, torch.nn.functional.normalize(offsets, dim=1)
        dt = self.diffusion.dt
        return Steering(
            aims,
            directions,
            arrivals * self.diffusion.game.T,
            self.steer,
            self.spread,
            dt,
            own_dim(self.diffusion.game),
        )

    @torch.enable_grad()
    def _with_direction(self, offsets: Tensor, arrivals: Tensor) -> tuple[Tensor, Tensor]:
        offsets = offsets.detach().requires_grad_()
        costs = self.cost(offsets, arrivals)
        slope = derivative(costs, offsets, graph=False).nan_to_num(0, 0, 0)
        return costs.detach().nan_to_num(torch.inf, torch.inf), -slope / (
            slope.norm(dim=1, keepdim=True) + 1e-30
        )

    def _allowed(self, alpha: Tensor) -> Tensor:
        bounds = self.diffusion.hamiltonian.bounds
        return alpha if bounds is None else alpha.clamp(*bounds)
