"""A finite game's rates must make probabilities at its dt."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.bounds import Bounds, as_bounds, inside
from stackelberg_mfg.equations.jumps import Jumps, initial_shares, jumps_of
from stackelberg_mfg.equations.population import StateShares
from stackelberg_mfg.equations.shared import at_start, has_market
from stackelberg_mfg.errors import InputError

# The extremes of play are tried on as many dates and laws as keep the game's tensors about this large.
_MOST_NUMBERS = 8_000_000


def refuse_impossible_start(game: Any) -> None:
    """At t = 0, under the neutral control and policy. Rates may read a price, which is not known yet."""
    if has_market(game):
        return
    p0 = initial_shares(game)
    control, policy = _plays(game, p0)[0]
    refuse_impossible_rates(game, _jumps_under(game, p0.new_zeros(1), p0[None], control, policy))


def refuse_impossible_rates(game: Any, jumps: Jumps) -> None:
    """Rates may have any leading axes. The dt that the refusal offers also covers the extremes of play."""
    if not jumps.rates.numel():
        return
    discrete = game._dynamics == "actions"
    lowest = jumps.rates.detach().reshape(-1, len(jumps.origins)).amin(0)
    if lowest.min() < -1e-6:
        origin, destination = (game.states[int(end[lowest.argmin()])] for end in jumps[:2])
        raise InputError(
            f"The {'probability' if discrete else 'rate'} of going from '{origin}' to '{destination}' is "
            f"negative, {lowest.min():.4g}. Keep it from that with "
            f"{'' if discrete else 'control_bounds or '}policy_bounds, or a clamp."
        )
    exits = _exit_rates(game, jumps)
    rate, state = float(exits.max()), game.states[int(exits.argmax())]
    if not rate * game.dt > 1 + 1e-6:
        return
    if discrete:
        raise InputError(
            f"The probabilities of leaving state '{state}' sum to {rate:.6g}, which is above one."
        )
    steps = game.T * max(rate, _fastest_exit(game))
    works = game.T / _round_count(steps) if math.isfinite(steps) else 0
    raise InputError(
        f"State '{state}' is left at rate {rate:.4g}, and rate × dt = {rate * game.dt:.4g} is above one, "
        f"so it is no probability. dt = {works:.12g} would work."
    )


def _exit_rates(game: Any, jumps: Jumps) -> Tensor:
    """The highest rate at which each state is left."""
    rates = jumps.rates.detach().reshape(-1, len(jumps.origins))
    return rates.new_zeros(len(rates), game.state_dim).index_add(1, jumps.origins, rates).amax(0)


def _fastest_exit(game: Any) -> float:
    """Over the bounds of control and policy, with agents as at first, spread evenly or in one state."""
    p0, states = initial_shares(game), game.state_dim
    room = max(_MOST_NUMBERS // states**2, 4)
    corners = torch.eye(states).to(p0)[_spread(states, room // 2 - 2)]
    laws = torch.cat([p0[None], torch.full_like(p0, 1 / states)[None], corners])
    times = (_spread(game.time_steps, room // len(laws)).double() * game.dt).to(p0)
    exits = [_exit_rates(game, _jumps_under(game, times, laws, *play)) for play in _plays(game, p0)]
    return float(torch.stack(exits).nan_to_num(0, 0, 0).max())


@torch.no_grad()
def _jumps_under(game: Any, times: Tensor, laws: Tensor, control: Tensor, policy: Tensor) -> Jumps:
    leading = (len(times), len(laws), game.state_dim)
    x, alpha = torch.eye(game.state_dim).to(laws).expand(*leading, -1), control.expand(*leading, -1)
    mu = at_start(
        game, x, StateShares(x, alpha, laws[..., None].expand(*leading, 1)), policy.expand(*leading, -1)
    )
    return jumps_of(game, times.view(-1, 1, 1, 1), x, alpha, mu, policy.expand(*leading, -1))


def _plays(game: Any, like: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Pairs of a control and a policy: the neutral ones first, and then those at the bounds."""
    controls = as_bounds("control_bounds", game.control_bounds, game.control_dim, like)
    policies = as_bounds("policy_bounds", game.policy_bounds, game.policy_dim, like)
    extremes = _extremes(controls, game.control_dim, like), _extremes(policies, game.policy_dim, like)
    return list(itertools.product(*extremes))


def _extremes(bounds: Bounds | None, length: int, like: Tensor) -> list[Tensor]:
    neutral = inside(bounds, like.new_zeros(length))
    return [neutral, *(torch.where(end.isfinite(), end, neutral) for end in bounds or ())]


def _spread(length: int, most: int) -> Tensor:
    return torch.linspace(0, length - 1, min(length, most), dtype=torch.float64).round().long()


def _round_count(least: float) -> int:
    """The first of 1, 2, 4, 5, 10, 20, … that is large enough, so that T over it prints short."""
    decade = 10 ** max(0, math.floor(math.log10(least)))
    return int(next(factor * decade for factor in (1, 2, 4, 5, 10) if factor * decade >= least))
