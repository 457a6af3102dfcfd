"""A policy that the user fixes, in any of the forms that she may write it."""

import inspect
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.strategy import Rule
from stackelberg_mfg.equations.bounds import Bounds, as_bounds
from stackelberg_mfg.equations.typed import typed
from stackelberg_mfg.equations.view import name_of
from stackelberg_mfg.errors import InputError

_FORMS = "a number, one number a component, a table with a row a date, a function of t, or one of (t, x, mu)"


def as_rule(policy: Any, engine: Engine) -> Rule:
    dates, components = engine.dates, engine.game.policy_dim
    if components == 0 and not (isinstance(policy, Tensor) and policy.numel() == 0):
        raise InputError(f"{name_of(engine.game)} has no policy to fix.")
    if callable(policy) and _takes_three_arguments(policy):
        return _state_rule(view.own_rule(policy) if (view := typed(engine.game)) else policy, engine)
    try:
        if callable(policy):
            policy = [
                np.reshape(np.asarray(policy(t)), -1) for t in torch.arange(dates + 1).double() * engine.dt
            ]
        values = np.asarray(policy.detach().cpu() if isinstance(policy, Tensor) else policy, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The policy must be {_FORMS}: {error}") from error
    table = torch.tensor(values)
    if table.shape in [(), (components,)]:
        table = table.expand(dates + 1, components)
    table = table[:, None] if table.ndim == 1 else table
    if table.shape not in [(dates, components), (dates + 1, components)]:
        raise InputError(
            f"The policy must be {_FORMS}. This game has {components} components and {dates} dates, "
            f"and the policy has shape {values.shape}."
        )
    table = torch.cat([table, table[-1:]])[: dates + 1]
    _require_admissible(table, engine)
    return table


def _takes_three_arguments(function: Any) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters) == 3


def _state_rule(function: Any, engine: Engine) -> Rule:
    """Such a rule meets states that cannot be foreseen, so it is clipped to the bounds, not refused."""
    probe = engine.probe(1, 5, 7).select(0, slice(None))
    lam = function(probe.t, probe.x, probe.population(controls=False))
    components = engine.game.policy_dim
    if not isinstance(lam, Tensor) or lam.ndim != 3 or lam.shape[-1] != components:
        raise InputError(f"A policy of (t, x, mu) must return a tensor shaped (..., agents, {components}).")
    bounds = _precise_bounds(engine)
    return (
        function
        if bounds is None
        else lambda t, x, mu: function(t, x, mu).clamp(*(end.to(x) for end in bounds))
    )


def _require_admissible(table: Tensor, engine: Engine) -> None:
    if not table.isfinite().all():
        raise InputError("The policy must be finite.")
    if (bounds := _precise_bounds(engine)) is not None:
        low, high = bounds
        rounding = 1e-7 * (high - low).nan_to_num(posinf=0) + 1e-6 * table.abs()
        if ((table.clamp(low, high) - table).abs() > rounding).any():
            raise InputError(
                f"The policy must lie within policy_bounds, from {low.tolist()} to {high.tolist()}."
            )


def _precise_bounds(engine: Engine) -> Bounds | None:
    game = engine.game
    return as_bounds(
        "policy_bounds", game.policy_bounds, game.policy_dim, torch.empty(0, dtype=torch.float64)
    )
