"""Under an explicit payment an agent gains just what her control takes off the Hamiltonian, date by date.

So a scan over all controls settles whether the recommended one is best anywhere, and not only nearby.
"""

import torch
from torch import Tensor

from stackelberg_mfg.engine.score import Estimate
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.particles.paths import Trajectories

CONTROLS = 192
# How far the scan goes where there is no bound, as a multiple of the controls' own size.
REACH = 100.0
_DATES, _AGENTS, _POLISHES, _RIVALS = 12, 32, 8, 16


@torch.no_grad()
def scan_gain(paths: Trajectories, seed: int) -> Estimate:
    """For some agents on some dates of these paths."""
    diffusion, generator = paths.diffusion, torch.Generator().manual_seed(seed)
    count = min(_DATES, diffusion.dates)
    dates = ((torch.arange(count) + 0.5) * diffusion.dates / count).long()
    x, alpha, p, lam = (
        path[dates, :1] for path in (paths.states, paths.controls, paths.whole_costates, paths.policy)
    )
    mu, bounds = Population(x[:, :, : 4 * _AGENTS], alpha[:, :, : 4 * _AGENTS]), diffusion.hamiltonian.bounds
    mu = paths.shared.of_first_population().running(mu, dates)
    x, alpha, p, lam = (values.expand(*x.shape[:-1], -1)[:, :, :_AGENTS] for values in (x, alpha, p, lam))

    def hamiltonian(controls: Tensor) -> Tensor:
        """For controls (dates, rivals, agents, d). Rivals are listed as further agents."""
        here, costate, policy = (values.repeat(1, 1, controls.shape[1], 1) for values in (x, p, lam))
        own = controls.flatten(1, 2)[:, None]
        values = diffusion.hamiltonian(diffusion.times[dates], here, own, costate, mu, policy)
        return values.reshape(*controls.shape[:-1], 1).nan_to_num(torch.inf, torch.inf, torch.inf)

    def steps(lengths: Tensor) -> Tensor:
        normal = torch.randn(len(lengths), 1, alpha.shape[-1], generator=generator, dtype=torch.float32)
        return (lengths[:, None, None] * normal / normal.norm(dim=-1, keepdim=True)).to(alpha)

    def allowed(controls: Tensor) -> Tensor:
        return controls if bounds is None else controls.clamp(*bounds)

    size = alpha.square().mean((0, 1, 2)).sqrt() + diffusion.unit.mean() / diffusion.game.T
    rivals = allowed(alpha + size * steps(0.1 * (10 * REACH) ** torch.linspace(0, 1, CONTROLS)))
    values = torch.cat([hamiltonian(part) for part in rivals.split(_RIVALS, 1)], 1)
    # The best of each band of distances is polished, as a near miss of a narrow valley looks bad.
    bands = values.unflatten(1, (_RIVALS, -1)).min(2, keepdim=True)
    best = rivals.unflatten(1, (_RIVALS, -1)).take_along_dim(bands.indices, 2)[:, :, 0]
    least, length = bands.values[:, :, 0], (best - alpha).norm(dim=-1, keepdim=True) / 10
    for _ in range(_POLISHES):
        own = best.flatten(1, 2)[:, None]
        here, costate, policy = (part.repeat(1, 1, _RIVALS, 1) for part in (x, p, lam))
        slope = diffusion.hamiltonian.slope(diffusion.times[dates], here, own, costate, mu, policy).reshape(
            best.shape
        )
        trial = allowed(best - length * torch.nn.functional.normalize(slope.nan_to_num(0, 0, 0), dim=-1))
        better = (there := hamiltonian(trial)) < least
        best, least, length = (
            trial.where(better, best),
            least.minimum(there),
            length * torch.where(better, 1.3, 0.4),
        )

    recommended = hamiltonian(alpha)[:, 0]
    saving = recommended - least.amin(1)
    # A saving within rounding is none.
    saving = saving.where(saving > 8 * torch.finfo(saving.dtype).eps * recommended.abs(), 0)
    return Estimate.of(saving.mean(0).flatten() * diffusion.game.T)
