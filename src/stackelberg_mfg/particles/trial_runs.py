"""A few agents before training show how far a component without noise travels, and what effort moves."""

from collections.abc import Callable

import torch
from torch import Tensor

from stackelberg_mfg.engine.dynamics import Dynamics
from stackelberg_mfg.equations.bounds import Bounds, inside, reflected
from stackelberg_mfg.equations.hamiltonian import Equation, derivative, per_agent
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.particles.normals import balanced_normals
from stackelberg_mfg.particles.volatility import pseudo_inverse

_SIZES = 2.0 ** torch.arange(-26, 27, dtype=torch.float64)
_MOST_DIRECTIONS = 4

# From t, states, any controls and λ, to the population that equations read.
Crowd = Callable[[Tensor, Tensor, Tensor | None, Tensor], Population]
Arguments = tuple[Tensor, Tensor, Tensor, Population, Tensor]


def trial_arguments(dynamics: Dynamics, start: Tensor, crowd: Crowd, scatter: float) -> Arguments:
    """These agents on all dates, with controls and policies scattered around the neutral ones.

    Their own controls ask for a gradient, and the population's do not.
    """
    generator, game, t = torch.Generator().manual_seed(0), dynamics.game, dynamics.times[:-1]

    def around(bounds: Bounds | None, *shape: int) -> Tensor:
        centre = inside(bounds, start.new_zeros(shape[-1]))
        step = (
            scatter
            * torch.randn(len(t), 1, *shape, generator=generator, dtype=torch.float32).to(start).tanh()
        )
        return (
            centre + step
            if bounds is None
            else reflected(centre + step * ((bounds[1] - bounds[0]) / 2).clamp_max(1), bounds)
        )

    x, lam = start.expand(len(t), 1, -1, -1), around(dynamics.policy_bounds, 1, game.policy_dim)
    alpha = around(dynamics.hamiltonian.bounds, len(start), game.control_dim)
    return t, x, alpha.clone().requires_grad_(), crowd(t, x, alpha, lam), lam


@torch.enable_grad()
def moves_beyond_noise(drift: Equation, sigma: Equation, arguments: Arguments, unit: Tensor) -> bool:
    """Whether the control moves the state in a direction in which no shock does."""
    _, x, alpha, *_ = arguments
    root = (sigma(*arguments).detach() / unit[:, None]).nan_to_num(0, 0, 0)
    direction = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32).to(x)
    across = direction - (direction[..., None, :] @ (root @ pseudo_inverse(root)))[..., 0, :]
    moves = drift(*arguments) / unit
    beyond, whole = (
        derivative(moves * way, alpha, graph=False).nan_to_num(0, 0, 0).abs() for way in (across, direction)
    )
    return bool((beyond > 1e-3 * whole.mean(-2, keepdim=True)).any(-1).float().mean() > 0.02)


class TrialRuns:
    """Each population keeps one control, until T or for half that time. The first keeps the neutral one."""

    @torch.no_grad()
    def __init__(
        self, dynamics: Dynamics, start: Tensor, sigma: Equation, crowd: Crowd, walls: Bounds | None
    ) -> None:
        game, like, hamiltonian = dynamics.game, dynamics.like, dynamics.hamiltonian
        directions = min(game.control_dim, _MOST_DIRECTIONS)
        axes = torch.eye(directions)[:, torch.arange(game.control_dim) % directions]
        # One ladder of sizes for each direction, sign and duration.
        ladders = (torch.cat([axes, -axes]).repeat(2, 1)[:, None] * _SIZES[:, None]).to(like)
        early = torch.cat([0 * ladders[0, :1], ladders.flatten(0, 1)])[:, None]
        late = early * (torch.arange(len(early)) <= len(early) // 2).to(like)[:, None, None]
        lam = inside(dynamics.policy_bounds, like.new_zeros(game.policy_dim))[None, None]

        x, normals = start.expand(len(early), -1, -1), None
        costs, travel, gap = like.new_zeros(2, len(x)), 0 * x[:, 0], 0 * x[:, 0]
        for date, t in enumerate(dynamics.times[:-1]):
            alpha = (hamiltonian.neutral + (early if 2 * date < dynamics.dates else late)).expand(
                *x.shape[:-1], -1
            )
            alpha = alpha if hamiltonian.bounds is None else alpha.clamp(*hamiltonian.bounds)
            arguments = t, x, alpha, crowd(t, x, alpha, lam), lam
            costs += (
                _means(x, game.running_cost(*arguments), game.principal_running_cost(*arguments)) * game.dt
            )
            root = sigma(*arguments) * game.dt**0.5
            if normals is None:
                shape = (1 + dynamics.dates, 1, root.shape[-1], len(start))
                normals = balanced_normals(shape, torch.Generator().manual_seed(0)).to(like).mT
            x = x + dynamics.drift(*arguments) * game.dt + (root * normals[1 + date, :, :, None]).sum(-1)
            x = x if walls is None else x.clamp(*walls)
            travel, gap = travel.maximum(_size(x - start)), gap.maximum(_size(x - x[:1]))
        ends = x, crowd(dynamics.times[-1], x, None, lam), lam
        costs += _means(x, game.terminal_cost(*ends), game.principal_terminal_cost(*ends))

        self._costs, self._distances = costs, travel.maximum(gap)
        self._spreads = _size(x - x[:, :1] - (x - x[:, :1]).mean(1, keepdim=True))
        self.movable = (gap.nan_to_num(0) > 0).any(0)

    def reach(self) -> Tensor:
        """How far each component goes under the controls that suit the agents or, if those leave it at rest,
        the principal or both. Zero if none of these moves it."""
        return self._under_best_controls(self._distances)

    def spread(self) -> Tensor:
        """Likewise, how far the agents lie apart at T."""
        return self._under_best_controls(self._spreads)

    def _under_best_controls(self, sizes: Tensor) -> Tensor:
        found = torch.zeros_like(sizes[0])
        for cost in (*self._costs, self._costs.sum(0)):
            rows = [0, *self._best_rows(cost.nan_to_num(torch.inf, torch.inf, torch.inf))]
            found = found.where(found > 0, sizes[rows].nan_to_num(0, 0, 0).amax(0))
        return found

    @staticmethod
    def _best_rows(cost: Tensor) -> list[int]:
        """Of each ladder, the first minimum, unless what it saves is rounding or more is always better."""
        costs, rounding = cost[1:].view(-1, len(_SIZES)), 100 * torch.finfo(cost.dtype).eps
        lowest = costs.cummin(1).values
        beyond = (costs > lowest + rounding * lowest.abs()).cumsum(1) > 0
        least, size = costs.masked_fill(beyond, torch.inf).min(1)
        saves = least < cost[0] - rounding * least.abs()
        ladders = (saves & (size < len(_SIZES) - 1)).nonzero()[:, 0]
        rows: list[int] = (1 + ladders * len(_SIZES) + size[ladders]).tolist()
        return rows


def _means(x: Tensor, *costs: Tensor) -> Tensor:
    return torch.stack([per_agent(cost, x).mean(-1) for cost in costs])


def _size(moves: Tensor) -> Tensor:
    return moves.square().mean(1).sqrt()
