"""A risk-sensitive agent ranks random costs by their certainty equivalent, log E exp(R·cost) / R."""

from typing import Any

from torch import Tensor

from stackelberg_mfg.equations.declarations import declared
from stackelberg_mfg.numerics import shards

# The conditions of optimality may still have a solution then.
UNBOUNDED = (
    "E exp(R·cost) rests on shocks too rare to measure, and may be infinite under every control. Try a "
    "smaller risk aversion, or a smaller dt."
)


def aversion_of(game: Any) -> float:
    """R, which is zero for agents who are neutral to risk."""
    risk = declared(game, "risk")
    return float(risk.aversion) if risk else 0.0


def certainty_equivalent(costs: Tensor, aversion: float) -> Tensor:
    """Of equally likely costs along the last axis. It stays exact as R vanishes."""
    if not aversion:
        return shards.average(costs.mean(-1))
    exponents = aversion * costs.double()
    top = shards.average(exponents.detach().amax(-1))
    rest = shards.average((exponents - top[..., None]).expm1().mean(-1))
    return ((top + rest.log1p()) / aversion).to(costs)


def risk_weights(costs: Tensor, aversion: float | Tensor) -> Tensor:
    """exp(R·cost), scaled to a mean of one along the last axis."""
    exponents = aversion * costs
    weights = (exponents - shards.average(exponents.detach().amax(-1, keepdim=True))).exp()
    return weights / shards.average(weights.mean(-1, keepdim=True))
