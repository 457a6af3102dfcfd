"""Each equation must return finite numbers of the right shape, agent by agent and date by date."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.probe import Probe
from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.base import BaseGame

_AXES = (
    "Arguments are shaped (..., agents, components), with dates and populations in front: "
    "index with x[..., 0], sum with .sum(-1), and use torch.where in place of `if`."
)
# A finite game's x grows with the square of its states, so beyond these it is tried on few populations.
_MANY_COMPONENTS = 200


def check_dimensions(game: BaseGame) -> None:
    for name, least in (("state_dim", 1), ("control_dim", 1), ("policy_dim", 0)):
        value = getattr(game, name)
        if not isinstance(value, int) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}.")


def check_shapes(engine: Engine) -> Probe:
    game = engine.game
    # No two axes have the same length, so that a wrong broadcast cannot pass by chance.
    taken = {game.state_dim, game.control_dim, game.policy_dim}
    dates, populations, agents = [length for length in (5, 7, 11, 13, 17, 19) if length not in taken][:3]
    if game.state_dim > _MANY_COMPONENTS:
        dates, populations = 2, 3
    probe = engine.probe(dates, populations, agents)
    own_policy = replace(probe, lam=probe.lam.expand(*probe.x.shape[:-1], -1))
    some = probe.some_agents
    for name in probe.equations():
        where, whole = probe.label(name), _evaluate(probe, name)
        _compare(where, whole, _evaluate(own_policy, name), "depends on the shape of lam", _AXES)
        part = _evaluate(probe.select(1, slice(2, 3)), name)
        _compare(where, whole[1, 2:3], part, "mixes different dates or populations", _AXES)
        if name not in ("statistics", "stock_drift") and some != slice(None):
            few = replace(probe, x=probe.x[:, :, some], alpha=probe.alpha[:, :, some], p=probe.p[:, :, some])
            advice = "Read the population from mu: mu.mean, mu.expect(...) or mu.states, not from x or alpha."
            _compare(where, whole[:, :, some], _evaluate(few, name), "mixes different agents", advice)
    return probe


def guarded(where: str, call: Callable[[], Any], advice: str = _AXES) -> Any:
    """Call the user's code, and report its failure as theirs."""
    try:
        return call()
    except InputError as error:
        raise InputError(str(error) if where in str(error) else f"{where}: {error}") from None
    except Exception as error:
        raise InputError(f"{where} failed with {type(error).__name__}: {error}\n{advice}") from error


def _evaluate(probe: Probe, name: str) -> Tensor:
    """The equation's result, broadcast to its full shape."""
    game, x = probe.dynamics.game, probe.x
    where = probe.label(name)
    result = guarded(where, partial(probe.call, name))
    if not isinstance(result, Tensor):
        raise InputError(
            f"{where} must return a tensor, got {type(result).__name__}. For zero, write 0 * x[..., 0]."
        )
    if name.endswith("cost"):
        result = _one_number_an_agent(where, result, x)
    elif name == "volatility" and result.ndim > x.ndim:
        shape = (*x.shape, result.shape[-1])
        if not _broadcasts(result, shape) or result.shape[-2] != game.state_dim:
            raise InputError(
                f"{where} must be shaped like x, {tuple(x.shape)}, or have one more axis for the noises, "
                f"got {tuple(result.shape)}."
            )
        result = result.expand(shape)
    else:
        lengths = {"drift": game.state_dim, "volatility": game.state_dim, "minimiser": game.control_dim}
        if probe.price is not None:
            lengths["excess_demand"] = probe.price.shape[-1]
        last = lengths.get(name, result.shape[-1:].numel())
        if name == "stock_drift" and probe.stock is not None:
            last = probe.stock.shape[-1]
        shape = (*x.shape[:-2], x.shape[-2] if name in lengths else 1, last)
        if not _broadcasts(result, shape) or result.shape[-1] != last:
            raise InputError(
                f"{where} must return shape {shape} for x of {tuple(x.shape)}, "
                f"got {tuple(result.shape)}. {_AXES}"
            )
        result = result.expand(shape)
    if not result.isfinite().all():
        raise InputError(
            f"{where} is not finite near the initial state. Look for a division by zero, or a log or a "
            "root of a negative number, and set control_bounds or policy_bounds if the equation needs them."
        )
    return result


def _one_number_an_agent(where: str, result: Tensor, x: Tensor) -> Tensor:
    if not (_broadcasts(result, x.shape[:-1]) or _broadcasts(result, (*x.shape[:-1], 1))):
        raise InputError(
            f"{where} must return one number an agent, shape {tuple(x.shape[:-1])} for x of "
            f"{tuple(x.shape)}, got {tuple(result.shape)}. Do not mix terms that have the last axis with "
            f"terms that lost it. {_AXES}"
        )
    return per_agent(result, x)


def _broadcasts(result: Tensor, shape: tuple[int, ...]) -> bool:
    return result.ndim == len(shape) and all(
        has in (1, wanted) for has, wanted in zip(result.shape, shape, strict=True)
    )


def _compare(where: str, one: Tensor, other: Tensor, fault: str, advice: str) -> None:
    size = float(one.abs().max()) if one.numel() else 0.0
    if one.shape != other.shape or not torch.allclose(one, other, rtol=1e-4, atol=1e-5 * size):
        raise InputError(f"{where} {fault}. {advice}")
