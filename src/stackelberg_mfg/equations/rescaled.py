"""A game of ordinary size, made from one in any units."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.bounds import Bounds, as_bounds
from stackelberg_mfg.equations.declarations import Clipped, RiskSensitive, declared
from stackelberg_mfg.equations.jumps import Jumps
from stackelberg_mfg.equations.payment_bounds import payment_range
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.risk import aversion_of
from stackelberg_mfg.equations.state_bounds import StateBounds
from stackelberg_mfg.equations.typed import typed
from stackelberg_mfg.equations.units import CostScale, Scale, Units
from stackelberg_mfg.equations.view import View


class Rescaled(View):
    """The `Equations` of `game`, in `units`.

    They are evaluated by `precise`, a copy of the game in double precision if it allows that, so that a large
    origin is gone before anything is rounded. Results have the precision of `game`.
    """

    def __init__(self, game: Any, precise: Any, units: Units) -> None:
        super().__init__(game)
        self._precise, self.units = precise, units
        owed = precise.kappa - float(units.agent_cost.origins.sum()) + units.utility_origin
        self.kappa = owed / units.agent_cost.unit
        if view := typed(precise):
            self.kappa_excess = view.kappa_excess / units.agent_cost.unit
        self.policy_bounds = _bounds("policy_bounds", precise.policy_bounds, units.policy)
        self.control_bounds = _bounds("control_bounds", precise.control_bounds, units.control)
        if walls := declared(precise, "state_bounds"):
            self.state_bounds = type(walls)(*_bounds("", (walls.low, walls.high), units.state) or ())
        if aversion := aversion_of(precise):
            self.risk = RiskSensitive(aversion * units.agent_cost.unit)
        if ends := payment_range(precise):
            self.payment_bounds = Clipped(
                *((end - units.payment_origin) / units.principal_cost.unit for end in ends)
            )

    # Costs.

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
        cost = self._precise.running_cost(*self._running(t, x, alpha, mu, lam))
        return self._rate_of_cost(cost, t, self.units.agent_cost)

    def principal_running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
        cost = self._precise.principal_running_cost(*self._running(t, x, alpha, mu, lam))
        return self._rate_of_cost(cost, t, self.units.principal_cost)

    def terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Any:
        scale, cost = self.units.agent_cost, self._precise.terminal_cost(*self._terminal(x, mu, lam))
        return self._result(cost, lambda g: (g - float(scale.origins[-1])) / scale.unit)

    def principal_terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Any:
        scale = self.units.principal_cost
        cost = self._precise.principal_terminal_cost(*self._terminal(x, mu, lam))
        return self._result(cost, lambda g: (g - float(scale.origins[-1])) / scale.unit)

    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Any:
        t, x, _, mu, lam = self._running(t, x, None, mu, lam)
        alpha = self._precise.minimiser(t, x, self._given(self.costate_to_user(p)), mu, lam)
        return self._components(alpha, self.units.control)

    def played(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
        return self._components(
            self._precise.played(*self._running(t, x, alpha, mu, lam)), self.units.control
        )

    def idle(self, t: Tensor, x: Tensor, mu: Population, lam: Tensor) -> Any:
        t, x, _, mu, lam = self._running(t, x, None, mu, lam)
        return self._result(self._precise.idle(t, x, mu, lam), self.units.control.from_user)

    def states_to_user(self, x: Tensor) -> Tensor:
        """A state on a bound is exactly on the user's, however it was rounded."""
        states = self.units.state.to_user(x)
        if self._walls is None:
            return states
        own, given = self._walls
        states = torch.where(x == own.low.to(x), given.low.to(states), states)
        return torch.where(x == own.high.to(x), given.high.to(states), states)

    @cached_property
    def _walls(self) -> tuple[StateBounds, StateBounds] | None:
        own, given = (StateBounds.of(game, self.units.state.unit) for game in (self, self._precise))
        return (own, given) if own and given else None

    def costate_to_user(self, p: Tensor) -> Tensor:
        return p.double() * (self.units.agent_cost.unit / self.units.state.unit).to(p.device)

    def payment_to_user(self, xi: Tensor) -> Tensor:
        return self.units.payment_origin + self.units.principal_cost.unit * xi.double()

    def utility(self, xi: Tensor) -> Any:
        units, worth = self.units, self._precise.utility(self._given(self.payment_to_user(xi)))
        return self._result(worth, lambda u: (u - units.utility_origin) / units.agent_cost.unit)

    def inverse_utility(self, u: Tensor) -> Any:
        units = self.units
        worth = units.utility_origin + units.agent_cost.unit * u.double()
        money = self._precise.inverse_utility(self._given(worth))
        return self._result(money, lambda xi: (xi - units.payment_origin) / units.principal_cost.unit)

    # A diffusion's motion.

    @property
    def sigma(self) -> Tensor:
        sigma, unit = torch.as_tensor(self._precise.sigma, dtype=torch.float64).cpu(), self.units.state.unit
        return sigma / (unit[:, None] if sigma.ndim == 2 else unit)

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
        drift, unit = self._precise.drift(*self._running(t, x, alpha, mu, lam)), self.units.state.unit
        return self._components(drift, Scale(0 * unit, unit))

    def volatility(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
        sigma = self._precise.volatility(*self._running(t, x, alpha, mu, lam))
        unit = self.units.state.unit.to(x.device)
        return self._result(sigma, lambda s: s / (unit[:, None] if s.ndim > x.ndim else unit))

    def initial_state(self, normal: Tensor) -> Any:
        return self._components(self._precise.initial_state(self._given(normal)), self.units.state)

    def statistics(self, mu: Population) -> Any:
        return self._components(self._precise.statistics(self.population_to_user(mu)), self.units.statistics)

    # Prices, demands and stocks stay in the user's units.

    def excess_demand(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
        return self._result(self._precise.excess_demand(*self._running(t, x, alpha, mu, lam)))

    def stock_drift(self, t: Tensor, mu: Population, lam: Tensor) -> Any:
        lam = self._to_user(lam, self.units.policy)
        return self._result(self._precise.stock_drift(self._time(t), self.population_to_user(mu), lam))

    # A finite game's motion. Its states have no unit.

    def rates(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
        return self._moves(self._precise.rates(*self._running(t, x, alpha, mu, lam)))

    def transition(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any:
        return self._moves(self._precise.transition(*self._running(t, x, alpha, mu, lam)))

    def _moves(self, written: Any) -> Any:
        if isinstance(written, dict):
            return {jump: self._result(rate) for jump, rate in written.items()}
        return (
            written._replace(rates=self._result(written.rates))
            if isinstance(written, Jumps)
            else self._result(written)
        )

    # From the engine's arguments to the user's.

    def rule(self, written: Any) -> Tensor | Callable[[Tensor, Tensor, Population], Tensor] | None:
        """A given policy, as a table or as a function of (t, x, mu)."""
        policy = self.units.policy
        if not callable(written):
            return None if written is None else policy.from_user(written)

        def rule(t: Tensor, x: Tensor, mu: Population) -> Tensor:
            # Unlike the game's equations, the function was tried in the engine's precision alone.
            try:
                lam = written(self._time(t), self._to_user(x, self.units.state), self.population_to_user(mu))
            except RuntimeError:
                lam = written(t, self.units.state.to_user(x).to(x), self.population_to_user(mu, x.dtype))
            return policy.from_user(lam).to(x)

        return rule

    def population_to_user(self, mu: Population, dtype: torch.dtype | None = None) -> Population:
        state, control, dtype = self.units.state, self.units.control, dtype or self._precise._like.dtype
        other = object.__new__(type(mu))
        # What is not private is a statistic that has been cached.
        kept = {name: value for name, value in vars(mu).items() if name.startswith("_") and name != "_states"}
        vars(other).update(
            {name: value.to(dtype) if isinstance(value, Tensor) else value for name, value in kept.items()}
        )
        other._all_states = self.states_to_user(mu._all_states).to(dtype)
        if mu._all_controls is not None:
            other._all_controls = control.to_user(mu._all_controls).to(dtype)
        if (step := mu._last_step) is not None:

            def last_step() -> tuple[Tensor, Tensor]:
                centre, volatility = step()
                return self.states_to_user(centre).to(dtype), (
                    volatility * state.unit.to(volatility.device)[:, None]
                ).to(dtype)

            other._last_step = last_step
        return other

    def _running(self, t: Tensor, x: Tensor, alpha: Any, mu: Population, lam: Tensor) -> tuple[Any, ...]:
        x, mu, lam = self._terminal(x, mu, lam)
        return self._time(t), x, None if alpha is None else self._to_user(alpha, self.units.control), mu, lam

    def _terminal(self, x: Tensor, mu: Population, lam: Tensor) -> tuple[Tensor, Population, Tensor]:
        units = self.units
        return (
            self._given(self.states_to_user(x)),
            self.population_to_user(mu),
            self._to_user(lam, units.policy),
        )

    def _time(self, t: Tensor) -> Tensor:
        """The game's nearest date, free of the engine's rounding."""
        return self._given(self._date(t).double() * self._game.dt)

    def _date(self, t: Tensor) -> Tensor:
        return (t / self._game.dt).round().long()

    def _to_user(self, values: Tensor, scale: Scale) -> Tensor:
        return self._given(scale.to_user(values))

    def _given(self, values: Tensor) -> Tensor:
        return values.to(self._precise._like.dtype)

    # And back. A faulty result is passed on as it is, for the checks to explain.

    def _result(self, result: Any, convert: Callable[[Tensor], Tensor] = lambda same: same) -> Any:
        return convert(result.double()).to(self._game._like.dtype) if isinstance(result, Tensor) else result

    def _components(self, result: Any, scale: Scale) -> Any:
        fits = isinstance(result, Tensor) and result.shape[-1:] == scale.unit.shape
        return self._result(result, scale.from_user) if fits else self._result(result)

    def _rate_of_cost(self, cost: Any, t: Tensor, scale: CostScale) -> Any:
        if not scale.origins.any():
            return self._result(cost, lambda f: f / scale.unit)
        origin = scale.origins.to(t.device)[self._date(t).clamp_max(len(scale.origins) - 2)] / self._game.dt
        return self._result(
            cost, lambda f: (f - (origin if f.ndim == t.ndim else origin[..., 0])) / scale.unit
        )


def _bounds(name: str, written: Any, scale: Scale) -> Bounds | None:
    bounds = as_bounds(name, written, len(scale.unit), scale.unit)
    return None if bounds is None else (scale.from_user(bounds[0]), scale.from_user(bounds[1]))
