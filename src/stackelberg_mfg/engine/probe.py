"""Small made-up arguments for a game's equations: to check them, and to see how much memory they take."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from stackelberg_mfg.engine.dynamics import Dynamics
from stackelberg_mfg.equations.bounds import Bounds, inside
from stackelberg_mfg.equations.declarations import declares
from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.shared import (
    excess_demand,
    has_market,
    has_stock,
    initial_stock,
    rough_stock,
    stock_drift,
)
from stackelberg_mfg.equations.signatures import SIGNATURES
from stackelberg_mfg.equations.view import name_of

_COSTS = ("running_cost", "principal_running_cost", "terminal_cost", "principal_terminal_cost")
_SHARED: dict[str, Callable[..., Any]] = {"excess_demand": excess_demand, "stock_drift": stock_drift}


@dataclass(frozen=True)
class Probe(ABC):
    """Shapes are (dates, populations, agents, components). `law` and `their_controls` make up μ."""

    dynamics: Dynamics
    t: Tensor
    x: Tensor
    alpha: Tensor
    p: Tensor
    lam: Tensor
    # As `Rollout.states`.
    law: Tensor
    their_controls: Tensor
    price: Tensor | None = None
    stock: Tensor | None = None

    # The equation that moves the state.
    motion: ClassVar[str] = "drift"
    # Agents on whom the equations must give the same without the rest.
    some_agents: ClassVar[slice]
    # Whether the engine needs a Hamiltonian that is curved in the control.
    needs_curvature: ClassVar[bool]

    @classmethod
    def draw(cls, dynamics: Dynamics, dates: int, populations: int, agents: int, seed: int = 0) -> Self:
        generator, game, like = torch.Generator().manual_seed(seed), dynamics.game, dynamics.like

        def normal(*shape: int) -> Tensor:
            return torch.randn(dates, populations, *shape, generator=generator, dtype=torch.float32).to(like)

        def within(bounds: Bounds | None, rows: int, length: int) -> Tensor:
            centre = inside(bounds, like.new_zeros(length))
            if bounds is None:
                return normal(rows, length) / 2
            half_range = ((bounds[1] - bounds[0]) / 2).nan_to_num(posinf=1.0)
            return (centre + half_range * normal(rows, length).tanh()).clamp(*bounds)

        x, law = cls._states_and_law(dynamics, normal, agents, seed)
        t = dynamics.times[torch.linspace(0, dynamics.dates - 1, dates, dtype=torch.float32).long()]
        alpha = within(dynamics.hamiltonian.bounds, x.shape[-2], game.control_dim)
        lam = within(dynamics.policy_bounds, 1, game.policy_dim)
        probe = cls(dynamics, t, x, alpha, normal(x.shape[-2], game.state_dim), lam, law, alpha)
        # Prices and stocks err upward, as equations may take their logarithms.
        if market := dynamics.market:
            rise = normal(1, len(market.scale.origin)).abs() / 2
            probe = replace(probe, price=market.scale.origin + market.scale.unit * rise)
        if (start := initial_stock(game, x)) is not None:
            probe = replace(probe, stock=start)
            # A fault in the stock's drift is for the checks to explain.
            with suppress(Exception):
                change = rough_stock(game, t, probe.population(), lam) - start
                probe = replace(probe, stock=start + change.abs().expand_as(start) / 10)
        return probe

    @staticmethod
    @abstractmethod
    def _states_and_law(
        dynamics: Any, normal: Callable[..., Tensor], agents: int, seed: int
    ) -> tuple[Tensor, Tensor]:
        """`normal(rows, columns)` draws for every date and population."""

    @abstractmethod
    def _population(self, controls: Tensor | None) -> Population: ...

    def population(self, controls: bool = True) -> Population:
        return self.sharing(self._population(self.their_controls if controls else None))

    def sharing(self, mu: Population) -> Population:
        return mu._sharing(None if mu._all_controls is None else self.price, self.stock)

    @abstractmethod
    def with_states_moved(self, s: Tensor) -> Self:
        """As s goes from −1 to 1, the states sweep all that agents may reach."""

    @abstractmethod
    def with_law_moved(self, s: Tensor) -> Self:
        """Likewise for the population."""

    def with_controls_moved(self, s: Tensor) -> Self:
        alpha = _across(self.alpha, s, self.dynamics.hamiltonian.bounds)
        return replace(self, alpha=alpha, their_controls=alpha)

    def with_policy_moved(self, s: Tensor) -> Self:
        return replace(self, lam=_across(self.lam, s, self.dynamics.policy_bounds))

    def within_bounds(self, x: Tensor) -> Tensor:
        """States near these that agents can be in."""
        return x

    def with_shared_moved(self, s: Tensor) -> Self:
        price, market = self.price, self.dynamics.market
        if price is not None and market:
            price = price + s * (price.abs() / 2 + 4 * market.scale.unit)
        return replace(self, price=price, stock=None if self.stock is None else self.stock * (3 * s).exp())

    def with_shared_following(self, usual: "Probe") -> Self:
        """With about the prices and stocks that this population and policy bring about, wherever costs are
        finite under those. `usual` is taken to clear at the usual prices."""
        game, market, probe = self.dynamics.game, self.dynamics.market, self
        if market is None and self.stock is None:
            return self
        if market:
            own, cleared = (one._excess_at(market.scale.origin) for one in (self, usual))
            probe = replace(probe, price=market.scale.origin - (own - cleared) / market.scale.slope)
        if self.stock is not None:
            probe = replace(probe, stock=rough_stock(game, self.t, probe.population(), self.lam))
        total = sum(per_agent(probe.call(name), self.x) for name in _COSTS)
        finite = torch.as_tensor(total).isfinite().all(-1)[..., None, None]
        pairs = (probe.price, self.price), (probe.stock, self.stock)
        price, stock = (None if new is None or old is None else new.where(finite, old) for new, old in pairs)
        return replace(self, price=price, stock=stock)

    def _excess_at(self, price: Tensor) -> Tensor:
        probe = replace(self, price=price.expand(*self.x.shape[:-2], 1, -1))
        return probe.population().average(probe.call("excess_demand").expand(*self.x.shape[:-1], -1))

    def with_possible_costate(self) -> Self:
        """With a p that some value function has."""
        return self

    def equations(self) -> list[str]:
        """The names of the equations that the engine calls."""
        game = self.dynamics.game
        optional = {"minimiser": game.defines("minimiser"), "volatility": declares(game, "volatility")}
        optional |= {"excess_demand": has_market(game), "stock_drift": has_stock(game)}
        return [self.motion, *_COSTS, "statistics", *(name for name, has in optional.items() if has)]

    def label(self, name: str) -> str:
        """An equation as its author knows it."""
        return f"{name_of(self.dynamics.game)}.{name}"

    def call(self, name: str, mu: Population | None = None) -> Any:
        names = SIGNATURES[name]
        mu = self.sharing(mu) if mu else self.population("t" in names)
        values = [mu if n == "mu" else getattr(self, n) for n in names]
        if name in _SHARED:
            return _SHARED[name](self.dynamics.game, *values)
        return getattr(self.dynamics if name == "drift" else self.dynamics.game, name)(*values)

    def hamiltonian(self, alpha: Tensor) -> Tensor:
        return self.dynamics.hamiltonian(self.t, self.x, alpha, self.p, self.population(), self.lam)

    def best_control(self) -> Tensor:
        guess = self.dynamics.hamiltonian.neutral.expand_as(self.alpha)
        return self.dynamics.hamiltonian.best(self.t, self.x, self.p, self.population(), self.lam, guess)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """With the function applied to every argument but t."""
        given = {f.name: getattr(self, f.name) for f in fields(self)[2:]}
        changed: dict[str, Any] = {name: function(own) for name, own in given.items() if own is not None}
        return replace(self, **changed)

    def select(self, date: int, populations: slice) -> Self:
        """One date, without the date axis, as the loop over time passes it."""
        return replace(self.map(lambda values: values[date, populations]), t=self.t[date])

    def with_gradients(self) -> Self:
        return replace(self.map(lambda values: values.clone().requires_grad_()), p=self.p)


def _across(values: Tensor, s: Tensor, bounds: Bounds | None) -> Tensor:
    moved = values + 5 * s
    if bounds is None:
        return moved
    low, high = (end.clamp(values - 5, values + 5) for end in bounds)
    return low + (high - low) * (0.5 + 0.499 * s)
