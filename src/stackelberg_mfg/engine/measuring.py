"""Measure a game's origins and units from its equations, so that they follow any change of the user's own.

The state's come from the engine. A unit of control, kept until T, moves the state by one unit, through its
drift or its volatility. A cost's unit is its spread over such states and controls, and a unit of policy
changes the agents' incentives about as much. Whatever is of ordinary size already is left as it is.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.probe import Probe
from stackelberg_mfg.equations.bounds import Bounds, inside
from stackelberg_mfg.equations.hamiltonian import derivative, per_agent
from stackelberg_mfg.equations.payment_bounds import payment_range
from stackelberg_mfg.equations.units import CostScale, Scale, Spreads, Units
from stackelberg_mfg.numerics.ladder import rising_root, size_with_effect

_DATES, _AGENTS, _POPULATIONS = 3, 12, 16
_MANY_COMPONENTS = 100
# How far, in units, the principal's aim may lie from the policy that presses agents least.
_BEARABLE = 32
# Ordinary quantities: the largest factor between the unit and one, and the farthest origin in units.
_STATE, _CONTROL, _POLICY, _COST = (8, 16), (16, 0), (16, 4), (128, 32)
_AGENT, _PRINCIPAL = ("running_cost", "terminal_cost"), ("principal_running_cost", "principal_terminal_cost")


@torch.no_grad()
def measure(engine: Engine) -> tuple[Units, Spreads]:
    """`engine` should be in double precision. The errors of a faulty game are passed on."""
    trial = _Trial(engine)
    # Each equation must work in this precision.
    for name in trial.probe.equations():
        trial.probe.call(name)
    trial.find_scales()
    # Only what differs among agents moves them, whatever the policy or the population add for all.
    agent = float(trial.incentives(trial.clamped(trial.origin + trial.policy_unit / 4)[None])[0].norm())
    principal = trial.principal_spread()
    agent_origins, principal_origins = trial.levels(_AGENT), trial.levels(_PRINCIPAL)
    identity = Units.identity(engine.game)
    units = replace(
        identity,
        state=_unless_ordinary(trial.state, _STATE) if trial.state else identity.state,
        control=_unless_ordinary(Scale(identity.control.origin, trial.control_unit.double()), _CONTROL),
        policy=_unless_ordinary(Scale(trial.origin.double(), trial.policy_unit.double()), _POLICY),
        agent_cost=_cost_scale(agent_origins, agent),
        principal_cost=_cost_scale(principal_origins, principal),
    )
    if not units.state.is_identity or trial.has_odd_stock():
        units = replace(units, statistics=trial.statistics())
    if engine.game.payment:
        units = _with_payment(units, engine, agent, principal)
    agent, principal = (spread if math.isfinite(spread) else 0.0 for spread in (agent, principal))
    return units, Spreads(agent, principal, Scale(trial.origin.double(), trial.policy_unit.double()))


def _unless_ordinary(scale: Scale, limits: tuple[int, int]) -> Scale:
    far = scale.origin.abs() > limits[1] * scale.unit
    odd = scale.unit.log().abs() > math.log(limits[0])
    known = scale.origin.isfinite() & scale.unit.log().isfinite()
    return Scale(torch.where(far & known, scale.origin, 0), torch.where(odd & known, scale.unit, 1))


def _cost_scale(origins: Tensor, spread: float) -> CostScale:
    scale = _unless_ordinary(Scale(origins.abs().sum(), origins.new_tensor(spread)), _COST)
    return CostScale(origins if scale.origin else torch.zeros_like(origins), float(scale.unit))


def _with_payment(units: Units, engine: Engine, agent: float, principal: float) -> Units:
    """The payment ties the two costs' units together, and its origin is about what agents must be paid."""
    game, like = engine.game, engine.like
    owed = float(units.agent_cost.origins.sum()) - game.kappa
    low, high = payment_range(game) or (-math.inf, math.inf)
    if not game.defines("utility"):
        level = min(max(float(game.inverse_utility(torch.tensor(owed, dtype=torch.float64))), low), high)
        scale = _unless_ordinary(
            Scale(*torch.tensor([level, max(agent, principal)], dtype=torch.float64)), _COST
        )
        paid, utility, money = float(scale.origin), float(scale.unit), float(scale.unit)
        worth = float(game.utility(scale.origin))
    else:
        start = min(max(0.0, low), high)
        level = rising_root(lambda xi: game.utility(xi.to(like)) - owed, start, low, high) or start
        here = game.utility(like.new_tensor([level]))
        price = size_with_effect(
            lambda sizes: (game.utility(level + sizes.to(like)) - here) / agent, math.inf
        )
        # A contract passes what is at stake for her on to the agents.
        stake = max(1.0, principal / price) if price else 1.0
        scale = _unless_ordinary(
            Scale(*torch.tensor([level, stake * (price or 1.0)], dtype=torch.float64)), _COST
        )
        paid, money = float(scale.origin), float(scale.unit)
        utility = _cost_scale(units.agent_cost.origins, stake * agent).unit
        owed = owed if low < level < high else float(here)
        worth = owed if abs(owed) > _COST[1] * agent else 0.0
    return replace(
        units,
        agent_cost=replace(units.agent_cost, unit=utility),
        principal_cost=replace(units.principal_cost, unit=money),
        payment_origin=paid,
        utility_origin=worth,
    )


class _Trial:
    """The equations on a few agents around the initial law. Each population tries another choice."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.game, like = engine, engine.game, engine.like
        self.state = engine.state_scale()
        # A finite game's x grows with the square of its states.
        dates = _DATES if self.game.state_dim <= _MANY_COMPONENTS else 1
        probe = engine.probe(dates, 1, _AGENTS).map(lambda values: values[:1].expand(dates, -1, -1, -1))
        if engine.market:
            probe = replace(probe, price=engine.market.scale.origin.expand(dates, 1, 1, -1))
        self.generator = torch.Generator().manual_seed(0)
        if self.state:
            x = self.state.to_user(self._scatter(1, _AGENTS, self.game.state_dim)).to(like)
            x = probe.within_bounds(x)
            probe = replace(probe, x=x.expand_as(probe.x), law=x.expand_as(probe.x))
        self.neutral = engine.hamiltonian.neutral
        self.origin = inside(engine.policy_bounds, like.new_zeros(self.game.policy_dim))
        self.probe = probe
        self.probe = self._choosing(self.origin[None], self.neutral)
        self.control_unit, self.policy_unit = torch.ones_like(self.neutral), torch.ones_like(self.origin)
        self.control_acts = True
        self.pattern = self._scatter(1, probe.x.shape[-2], self.game.control_dim)

    def under(self, policies: Tensor, alpha: Tensor) -> Probe:
        """One population for each row of `policies`, or for each along the first of three axes of `alpha`."""
        return self._choosing(policies, alpha).with_shared_following(self.probe)

    def _choosing(self, policies: Tensor, alpha: Tensor) -> Probe:
        count = max(len(policies), len(alpha) if alpha.ndim == 3 else 1)
        probe = self.probe.map(lambda values: values.expand(-1, count, -1, -1))
        if (bounds := self.engine.hamiltonian.bounds) is not None:
            alpha = alpha.clamp(*bounds)
        # Named actions have no size.
        alpha = probe.alpha if probe.motion == "transition" else alpha.expand_as(probe.alpha)
        return replace(probe, alpha=alpha, their_controls=alpha, lam=policies[:, None].expand_as(probe.lam))

    def clamped(self, policies: Tensor) -> Tensor:
        return policies if self.engine.policy_bounds is None else policies.clamp(*self.engine.policy_bounds)

    def find_scales(self) -> None:
        """The policy's origin is what the principal would choose if nobody reacted. Without such a level, or
        if agents would not bear it, it is the level that presses them least."""

        def own_cost(policies: Tensor) -> Tensor:
            return torch.add(*self._costs(self.under(policies, self.neutral), _PRINCIPAL)).mean((0, 2))

        def pressure(policies: Tensor) -> Tensor:
            return self.incentives(policies)[0].square().sum(1)

        def motion(policies: Tensor) -> Tensor:
            return self.incentives(policies)[1].square().sum(1)

        has_aim = self._move_origin_to_minimum(own_cost)
        aim = self.origin
        self._find_control_unit(aim)
        self._move_origin_to_minimum(pressure, motion)
        self._find_policy_unit()
        self.origin = torch.where(
            has_aim & ((aim - self.origin).abs() < _BEARABLE * self.policy_unit), aim, self.origin
        )
        if not self.control_acts:
            # The control may act only under some policy.
            self._find_control_unit(self.clamped(self.origin + self.policy_unit))
        self._find_policy_unit()

    def _move_origin_to_minimum(self, *objectives: Callable[[Tensor], Tensor]) -> Tensor:
        """Each component in turn, by the first objective that has one. Says which had one."""
        low, high = _ends(self.engine.policy_bounds, self.origin)
        found = torch.zeros_like(self.origin, dtype=torch.bool)
        for axis, start in enumerate(self.origin.tolist()):
            for objective in objectives:
                lowest = rising_root(self._slope(objective, axis), start, low[axis], high[axis])
                if lowest is not None:
                    self.origin, found[axis] = self._along(axis, self.origin.new_tensor([lowest]))[0], True
                    break
        return found

    def _find_control_unit(self, policy: Tensor) -> None:
        policies = policy[None]
        if self.probe.motion == "transition":
            return
        resting = self._motion(self.under(policies, self.neutral))
        low, high = _ends(self.engine.hamiltonian.bounds, self.neutral)
        for axis, direction in enumerate(torch.eye(len(self.neutral)).to(self.neutral)):
            step = direction if self.neutral[axis] < high[axis] else -direction

            def effect(sizes: Tensor, step: Tensor = step) -> Tensor:
                moved = self._motion(
                    self.under(policies, self.neutral + sizes.to(step)[:, None, None] * step)
                )
                return (moved - resting).abs().mean(0).flatten(1).amax(1)

            room = (high[axis] - low[axis]) / 2
            unit = size_with_effect(effect, room)
            self.control_acts &= unit is not None
            self.control_unit[axis] = unit or (room if 0 < room < math.inf else 1.0)

    def _find_policy_unit(self) -> None:
        costs, motions = self.incentives(self.origin[None])
        low, high = _ends(self.engine.policy_bounds, self.origin)
        for axis, level in enumerate(self.origin.tolist()):
            sign = 1 if high[axis] - level >= level - low[axis] else -1

            def effect(sizes: Tensor, axis: int = axis, sign: int = sign) -> Tensor:
                moved = self.incentives(self._along(axis, self.origin[axis] + sign * sizes.to(self.origin)))
                relative = ((moved[0] - costs).norm(dim=1) / costs.norm()).nan_to_num(0, 0)
                return relative + (moved[1] - motions).norm(dim=1)

            room = (high[axis] - low[axis]) / 2
            self.policy_unit[axis] = size_with_effect(effect, room) or (room if 0 < room < math.inf else 1.0)

    def incentives(self, policies: Tensor) -> tuple[Tensor, Tensor]:
        """For each policy, how costs differ among agents and how these move. A row's norm is their size."""
        probe = self.under(policies, self.neutral + self.control_unit * self.pattern)
        costs = torch.cat([cost - cost.mean(-1, keepdim=True) for cost in self._costs(probe, _AGENT)])
        rows = (values.transpose(0, 1).flatten(1) for values in (costs, self._motion(probe)))
        first, second = (row / (len(probe.x) * probe.x.shape[-2]) ** 0.5 for row in rows)
        return first, second

    def principal_spread(self) -> float:
        """Over populations, controls and policies."""
        agents = self.probe.x.shape[-2]
        policies = self.origin + self.policy_unit * self._scatter(_POPULATIONS, len(self.origin))
        alpha = self.neutral + self.control_unit * self._scatter(_POPULATIONS, agents, len(self.neutral))
        probe = self.under(self.clamped(policies), alpha)
        probe = probe.with_law_moved(torch.linspace(-0.3, 0.3, _POPULATIONS).to(alpha).view(1, -1, 1, 1))
        probe = (replace(probe, x=probe.law) if self.state else probe).with_shared_following(self.probe)
        running, terminal = (cost.flatten(1) for cost in self._costs(probe, _PRINCIPAL))
        return sum(float((c - c.nanmedian(1, True).values).abs().nanmean()) for c in (running, terminal))

    def levels(self, names: tuple[str, str]) -> Tensor:
        """A cost's typical amount in each step, and at T."""
        engine = self.engine
        probe = self.under(self.origin[None], self.neutral + self.control_unit * self.pattern)
        probe = replace(
            probe.map(lambda values: values[:1].expand(engine.dates, -1, -1, -1)), t=engine.times[:-1]
        )
        running, terminal = (cost.flatten(1).nanmedian(1).values for cost in self._costs(probe, names))
        return torch.cat([running / engine.dates, terminal[:1]]).double().nan_to_num(0, 0, 0)

    def statistics(self) -> Scale:
        """From the statistics of the trial's population, and of that population moved and widened."""
        assert self.state is not None
        moved = self.state.to_user(2 * self.state.from_user(self.probe.law) + 1).to(self.probe.law)
        moved = self.probe.within_bounds(moved)
        # A stock may follow the controls or the policy alone.
        active = self._choosing(
            self.clamped(self.origin + self.policy_unit)[None], self.neutral + self.control_unit
        )
        here, there = (
            probe.with_shared_following(self.probe).call("statistics")[-1, 0, 0]
            for probe in (self._choosing(self.origin[None], self.neutral), replace(active, law=moved))
        )
        change = (there - here).abs().double()
        return Scale(here.double(), torch.where(change > 0, change, 1))

    def has_odd_stock(self) -> bool:
        """Networks read the stocks as the last of the statistics, and need them of ordinary size."""
        if self.probe.stock is None or not self.state:
            return False
        scale, own = self.statistics(), slice(-self.probe.stock.shape[-1], None)
        return not _unless_ordinary(Scale(scale.origin[own], scale.unit[own]), _STATE).is_identity

    def _costs(self, probe: Probe, names: tuple[str, str]) -> tuple[Tensor, Tensor]:
        running, terminal = (per_agent(probe.call(name), probe.x).double() for name in names)
        return running * self.game.T, terminal

    def _motion(self, probe: Probe) -> Tensor:
        """In units of the state, or in jumps, until T."""
        drift: Tensor = probe.call(probe.motion).double() * self.game.T
        drift = drift.expand(probe.x.shape if self.state else (*probe.x.shape[:2], -1, -1))
        if not self.state:
            return drift
        if "volatility" not in probe.equations():
            return drift / self.state.unit
        sigma = probe.call("volatility").double()
        spread = (sigma.norm(dim=-1) if sigma.ndim > drift.ndim else sigma.abs()) * self.game.T**0.5
        return torch.cat([drift / self.state.unit, spread.expand_as(drift) / self.state.unit], -1)

    def _slope(self, objective: Callable[[Tensor], Tensor], axis: int) -> Callable[[Tensor], Tensor]:
        @torch.enable_grad()
        def slope(levels: Tensor) -> Tensor:
            levels = levels.to(self.origin).clone().requires_grad_()
            return derivative(objective(self._along(axis, levels)), levels, graph=False)

        return slope

    def _along(self, axis: int, levels: Tensor) -> Tensor:
        """Policies at the origin but for one component."""
        return torch.where(torch.arange(len(self.origin)) == axis, levels[:, None], self.origin)

    def _scatter(self, *shape: int) -> Tensor:
        """Normals with a mean of zero along the last axis but one, where it has an even length."""
        normal = torch.randn(shape, generator=self.generator, dtype=torch.float32).to(self.engine.like)
        rows = normal.shape[-2]
        return torch.cat([normal[..., : (rows + 1) // 2, :], -normal[..., : rows // 2, :]], -2)


def _ends(bounds: Bounds | None, like: Tensor) -> tuple[list[float], list[float]]:
    low, high = bounds or (like - math.inf, like + math.inf)
    return low.tolist(), high.tolist()
