"""A finite game's rates must make probabilities at its dt."""

import itertools
import math

import torch
from torch import Tensor

from stackelberg_mfg.equations.bounds import Bounds, inside
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.tables.chain import Chain


def refuse_impossible_start(chain: Chain) -> None:
    refuse_impossible_rates(chain, _generators_at_extremes(chain)[0, 0, 0])


def refuse_impossible_rates(chain: Chain, generator: Tensor) -> None:
    """The dt that the refusal offers also covers the extremes of play."""
    game, generator = chain.game, generator.detach()
    if (generator * (1 - chain.x)).min() < -1e-6:
        raise InputError("A rate is negative. Keep it from that with control_bounds or policy_bounds.")
    exits = _exit_rates(generator)
    if (rate := exits.max().item()) * chain.dt > 1 + 1e-6:
        fastest = float(_exit_rates(_generators_at_extremes(chain)).nan_to_num(0, 0, 0).max())
        steps = game.T * max(rate, fastest)
        works = game.T / _round_count(steps) if math.isfinite(steps) else 0
        raise InputError(
            f"State '{game.states[int(exits.argmax())]}' is left at rate {rate:.4g}, and rate × dt = "
            f"{rate * chain.dt:.4g} is above one, so it is no probability. dt = {works:.12g} would work."
        )


def _exit_rates(generators: Tensor) -> Tensor:
    """The highest rate at which each state is left."""
    return (-generators.diagonal(dim1=-2, dim2=-1)).reshape(-1, generators.shape[-1]).amax(0)


@torch.no_grad()
def _generators_at_extremes(chain: Chain) -> Tensor:
    """Shaped (play, dates, laws, from, to). The first play is the neutral one, and the first law is p0."""
    game = chain.game
    laws = torch.cat([game.p0[None], chain.x[0], torch.full_like(game.p0, 1 / game.state_dim)[None]])
    shares = laws[None, :, :, None].expand(chain.dates, -1, -1, -1)
    generators = []
    for control, policy in itertools.product(
        _extremes(chain.hamiltonian.bounds, game.control_dim, laws),
        _extremes(chain.policy_bounds, game.policy_dim, laws),
    ):
        alpha = control.expand(*shares.shape[:-1], -1)
        mu = chain.population(shares, alpha)
        lam = policy.expand(*shares.shape[:2], 1, -1)
        generators.append(chain.drift(chain.times[:-1], mu.states, alpha, mu, lam))
    return torch.stack(generators)


def _extremes(bounds: Bounds | None, length: int, like: Tensor) -> list[Tensor]:
    neutral = inside(bounds, like.new_zeros(length))
    return [neutral, *(torch.where(end.isfinite(), end, neutral) for end in bounds or ())]


def _round_count(least: float) -> int:
    """The first of 1, 2, 4, 5, 10, 20, … that is large enough, so that T over it prints short."""
    decade = 10 ** max(0, math.floor(math.log10(least)))
    return int(next(factor * decade for factor in (1, 2, 4, 5, 10) if factor * decade >= least))
