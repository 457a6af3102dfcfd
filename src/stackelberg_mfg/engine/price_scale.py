"""A usual price and the usual slope of demand, measured at time 0, so that the user's units do not matter.

No costate is known yet. Several are tried, until one lets a price clear the market.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from stackelberg_mfg.equations.bounds import as_bounds, inside
from stackelberg_mfg.equations.hamiltonian import Hamiltonian, derivative, per_agent
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.shared import excess_demand
from stackelberg_mfg.numerics.ladder import rising_root

# Where other equilibria are sought: at a multiple of the price, shifted by some units.
DISTANT_PRICES = ((1, -20), (1, -4), (1, 4), (1, 20), (1 / 8, 0), (8, 0))
_STEPS = 2.0 ** torch.arange(-40, 41, dtype=torch.float64)
# From prices (trials, goods) to each agent's excess demand (trials, agents, goods).
Demands = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class PriceScale:
    """For each good: a price that clears, the slope of excess demand there, and a usual size of trades."""

    origin: Tensor
    slope: Tensor
    volume: Tensor
    # Whether any trial moved the demand, and whether any cleared it.
    responds: Tensor
    clears: Tensor
    # Whether some change of several prices at once leaves all demand as it is.
    indeterminate: bool = False

    @property
    def unit(self) -> Tensor:
        return self.volume / self.slope.abs()

    @classmethod
    @torch.no_grad()
    def measure(cls, hamiltonian: Hamiltonian, x: Tensor, mu: Population) -> "PriceScale":
        """`x` (1, agents, m) and `mu` are of time 0. Faults in the equations are left to the checks."""
        assert mu._price is not None
        ones = torch.ones_like(mu._price[0, 0])
        scale = cls(ones, -ones, ones, ones < 0, ones < 0)
        trial = _Trial(hamiltonian, x, mu)
        with suppress(Exception):
            for p, lam in trial.situations():
                scale = _with_roots(scale, partial(trial.demands, p, lam, 0.0))
                if scale.clears.all():
                    return _with_sizes(scale, partial(trial.demands, p, lam))
        return scale


class _Trial:
    def __init__(self, hamiltonian: Hamiltonian, x: Tensor, mu: Population) -> None:
        self.hamiltonian, self.game, self.x, self.mu = hamiltonian, hamiltonian.game, x, mu
        self.t, self.alpha = x.new_zeros(1, 1, 1), hamiltonian.neutral.expand(*x.shape[:-1], -1)

    def situations(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Costates and policies, the likeliest first."""
        x, zero = self.x, self.x.new_zeros(1, 1, self.game.policy_dim)
        bounds = as_bounds("policy_bounds", self.game.policy_bounds, self.game.policy_dim, x)
        neutral, tilt = inside(bounds, zero).expand_as(zero), torch.linspace(1, 2, x.shape[-1]).to(x)
        yield self._costate_at_rest(neutral), neutral
        for change in (0, 1, -1):
            lam = neutral + change if bounds is None else (neutral + change).clamp(*bounds)
            for size in (0, 1, -1):
                yield (size * tilt).expand_as(x), lam

    @torch.enable_grad()
    def _costate_at_rest(self, lam: Tensor) -> Tensor:
        """Of an agent who stays where she is, and trades at no price."""
        x, game, stock = self.x.clone().requires_grad_(), self.game, self.mu._stock
        assert self.mu._price is not None
        mu = self.mu._sharing(0 * self.mu._price, stock)._with_controls(self.alpha)
        costs = (
            game.running_cost(self.t, x, self.alpha, mu, lam) * game.T / 2,
            game.terminal_cost(x, self.mu._sharing(None, stock), lam),
        )
        return torch.add(*(derivative(per_agent(c, x), x, graph=False).nan_to_num(0, 0, 0) for c in costs))

    def demands(self, p: Tensor, lam: Tensor, scatter: float, prices: Tensor) -> Tensor:
        """With the best controls, each moved by up to `scatter`."""
        x, p, guess, lam = (part.expand(len(prices), -1, -1) for part in (self.x, p, self.alpha, lam))
        mu = self.mu._expanded((len(prices),))
        mu = mu._sharing(prices[:, None].to(x.device), mu._stock)
        alpha = self.hamiltonian.best(self.t, x, p, mu._with_controls(guess), lam, guess)
        alpha = alpha + scatter * torch.arange(1, 1 + alpha[0].numel()).view_as(alpha[0]).to(alpha).sin()
        alpha = alpha if self.hamiltonian.bounds is None else alpha.clamp(*self.hamiltonian.bounds)
        own = excess_demand(self.game, self.t, x, alpha, mu._with_controls(alpha), lam)
        weighted: Tensor = own.expand(*x.shape[:-1], -1).double() * mu.weights
        return weighted


def _along(demands: Demands, price: Tensor, good: int, levels: Tensor) -> Tensor:
    """All excess demands (levels, goods), as one price takes these levels."""
    prices = price.repeat(len(levels), 1)
    prices[:, good] = levels
    return demands(prices).sum(1).cpu()


def _with_roots(scale: PriceScale, demands: Demands) -> PriceScale:
    """Each good in turn, and then again, as its demand may read the other prices."""
    origin, responds, clears = scale.origin.clone(), scale.responds.clone(), scale.clears.clone()
    for good in list(range(len(origin))) * min(len(origin), 2):

        def excess(levels: Tensor, good: int = good) -> Tensor:
            return _along(demands, origin, good, levels)[:, good]

        seen = excess(torch.cat([-_STEPS[::2], _STEPS[::2]]))
        responds[good] |= len(seen[seen.isfinite()].unique()) > 1
        if (root := _root(excess)) is not None:
            origin[good], clears[good] = root, True
    return replace(scale, origin=origin, responds=responds, clears=clears)


def _root(excess: Callable[[Tensor], Tensor]) -> float | None:
    """Where demand falls through zero or, failing that, rises through it. A pole is no root."""
    for sign in (-1, 1):

        def rising(levels: Tensor, sign: int = sign) -> Tensor:
            values = sign * excess(levels)
            return values.where(values != 0, 1e-300).where(values.isfinite(), torch.nan)

        if (root := rising_root(rising, 0.0, -torch.inf, torch.inf)) is not None:
            near, far = excess(root + (abs(root) + 1e-9) * _STEPS.new_tensor([1e-2, 0.1])).abs()
            if near <= far:
                return root
    return None


def _with_sizes(scale: PriceScale, scattered: Callable[[float, Tensor], Tensor]) -> PriceScale:
    origin, demands = scale.origin, partial(scattered, 0.0)
    own, stirred = (scattered(scatter, origin[None])[0].nan_to_num(0, 0, 0).cpu() for scatter in (0.0, 1.0))
    columns = []
    for good, level in enumerate(origin.tolist()):
        # The shortest secant that rounding does not spoil. Unlike a derivative, it sees across a kink.
        steps = _STEPS.clamp_min(abs(level) / 32)
        above, below = (_along(demands, origin, good, level + side * steps) for side in (1, -1))
        changes = (above - below).nan_to_num(0, 0, 0)
        first = int((changes[:, good].abs() > own[:, good].abs().sum() / 64).long().argmax())
        columns.append(changes[first] / (2 * steps[first]))
    slopes = torch.stack(columns, 1)
    slope = slopes.diagonal().where(slopes.diagonal() != 0, -1)
    volume = own.abs().sum(0) + (stirred - own).abs().sum(0) + (slope * origin.cpu()).abs() / 32
    eigenvalues = torch.linalg.eigvals(slopes / slope[:, None]).abs()
    singular = len(origin) > 1 and bool(eigenvalues.min() < 1e-3)
    volume = volume.where(volume > 0, 1)
    return replace(scale, slope=slope.to(origin), volume=volume.to(origin), indeterminate=singular)
