"""Origins and units for a game's quantities: the user's value = origin + unit × the engine's value."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.protocol import Equations


@dataclass(frozen=True)
class Scale:
    """In double precision, with one entry a component."""

    origin: Tensor
    unit: Tensor

    @classmethod
    def identity(cls, components: int) -> "Scale":
        ones = torch.ones(components, dtype=torch.float64)
        return cls(0 * ones, ones)

    @property
    def is_identity(self) -> bool:
        return not self.origin.any() and bool((self.unit == 1).all())

    def to_user(self, values: Tensor) -> Tensor:
        return torch.addcmul(self.origin.to(values.device), values.double(), self.unit.to(values.device))

    def from_user(self, values: Tensor) -> Tensor:
        return (values.double() - self.origin.to(values.device)) / self.unit.to(values.device)


@dataclass(frozen=True)
class CostScale:
    """`origins` holds the constant that is taken from each step's cost, and then from the terminal cost."""

    origins: Tensor
    unit: float

    @classmethod
    def identity(cls, dates: int) -> "CostScale":
        return cls(torch.zeros(dates + 1, dtype=torch.float64), 1.0)

    @property
    def is_identity(self) -> bool:
        return not self.origins.any() and self.unit == 1

    def remaining(self) -> Tensor:
        """The constants from each date on."""
        return self.origins.flip(0).cumsum(0).flip(0)


@dataclass(frozen=True)
class Units:
    """A payment is added to the principal's cost and its utility taken from the agents', so it has her unit,
    and its utility has theirs."""

    state: Scale
    control: Scale
    policy: Scale
    # Of what `statistics` returns. Empty where they are left as they are.
    statistics: Scale
    agent_cost: CostScale
    principal_cost: CostScale
    payment_origin: float = 0.0
    utility_origin: float = 0.0

    @classmethod
    def identity(cls, game: Equations) -> "Units":
        state, control, policy = map(Scale.identity, (game.state_dim, game.control_dim, game.policy_dim))
        cost = CostScale.identity(game.time_steps)
        return cls(state, control, policy, Scale.identity(0), cost, cost)

    @property
    def is_identity(self) -> bool:
        scales = self.state, self.control, self.policy, self.statistics, self.agent_cost, self.principal_cost
        return all(scale.is_identity for scale in scales) and not (self.payment_origin or self.utility_origin)

    def principal_total(self, cost: float) -> float:
        """Her whole cost in the user's units."""
        return (
            float(self.principal_cost.origins.sum()) + self.payment_origin + self.principal_cost.unit * cost
        )

    def values(self) -> Scale:
        """The scale of an agent's value, with one entry a date."""
        origins = self.agent_cost.remaining() - self.utility_origin
        return Scale(origins, torch.full_like(origins, self.agent_cost.unit))

    def to_plain(self) -> dict[str, Any]:
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: part if isinstance(part, float) else dict(vars(part)) for name, part in parts.items()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Units":
        def part(stored: Any) -> Any:
            if not isinstance(stored, dict):
                return stored
            on_cpu: Any = {name: v.cpu() if isinstance(v, Tensor) else v for name, v in stored.items()}
            return (Scale if "origin" in stored else CostScale)(**on_cpu)

        return cls(**{name: part(stored) for name, stored in plain.items()})


@dataclass(frozen=True)
class Spreads:
    """How much each side's cost varies over ordinary states and choices, or zero where that is not known.
    Tolerances are shares of these, as no added constant inflates them. `policy` is as measured, however
    ordinary."""

    agent: float
    principal: float
    policy: Scale

    def within(self, units: Units) -> "Spreads":
        """From the user's units to these."""
        policy = Scale(units.policy.from_user(self.policy.origin), self.policy.unit / units.policy.unit)
        return Spreads(self.agent / units.agent_cost.unit, self.principal / units.principal_cost.unit, policy)
