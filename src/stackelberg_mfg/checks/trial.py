"""Call a game's equations on fixed inputs: their values identify the game, and we see what they read.

Checkpoints store these values. So the inputs are part of the format: they depend on no engine and on no
random generator, and must never change.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.agent_types import first_type
from stackelberg_mfg.equations.declarations import DECLARATIONS, declared, declares
from stackelberg_mfg.equations.global_generator import global_generator_seeded
from stackelberg_mfg.equations.jumps import jumps_of
from stackelberg_mfg.equations.population import Population, StateShares
from stackelberg_mfg.equations.shared import at_start, has_stock
from stackelberg_mfg.equations.signatures import DECLARED_BY_SIGNATURE, SIGNATURES
from stackelberg_mfg.equations.stated import with_types
from stackelberg_mfg.equations.typed import TypedDiffusion
from stackelberg_mfg.equations.view import as_written
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.models.discrete_game import DiscreteGame
from stackelberg_mfg.models.finite_states import FiniteStateGame
from stackelberg_mfg.models.parameters import STRUCTURE

# These follow from the other equations, against which they are checked.
_DERIVED = ("minimiser", "inverse_utility")
# Parameters, unless the user computes them in a property.
_COEFFICIENTS = ("T", "dt", "kappa", "payment", "sigma", "rho", "p0")
_SCALES = (0.1, 1.0, 4.0, 30.0)
_DATES, _AGENTS = 24, 7
# A game with very many states is tried on fewer dates, which keeps x about this large.
_MOST_NUMBERS = 2_000_000
_MOST_JUMPS = 500
_MOTIONS = {"diffusion": "drift", "jumps": "rates", "actions": "transition"}


def equations_of(game: BaseGame) -> list[str]:
    """Those that the library calls."""
    idle = [name for name in _MOTIONS.values() if name != _MOTIONS[game._dynamics]]
    idle += ["initial_state", "statistics"] if isinstance(game, FiniteStateGame) else []
    idle += [] if game.payment else ["utility", "inverse_utility"]
    idle += [name for name in DECLARED_BY_SIGNATURE if not declares(game, name)]
    idle += [] if has_stock(game) else ["initial_stock", "stock_drift"]
    return [name for name in SIGNATURES if name not in idle and (name not in _DERIVED or game.defines(name))]


@torch.no_grad()
def run_trial(game: BaseGame) -> tuple[dict[str, Any], set[str]]:
    """The values of each equation and of the game's structure, and the members that were read for them."""
    read: set[str] = set()
    twins = [game.bare_copy().to("cpu", dtype) for dtype in (torch.float64, torch.float32)]
    views = [with_types(twin) for twin in twins]
    inputs = [[_inputs(view, scale) for scale in _SCALES] for view in views]
    for twin in twins:
        _watch(twin, read)
    values: dict[str, Any] = {}
    for name in equations_of(game):
        results = []
        for at_scale in zip(*inputs, strict=True):
            # Single precision serves an equation that multiplies by a matrix of its own.
            attempts = (_evaluate(view, name, given) for view, given in zip(views, at_scale, strict=True))
            results.append(next((result for result in attempts if result is not None), None))
        if name not in _DERIVED:
            values[name] = results
    for name in (*sorted(STRUCTURE), *_COEFFICIENTS, *game._also_read):
        if hasattr(type(game), name) and name not in (*game._class_values, *values):
            # The dimensions take only the lengths of the parameters that they read.
            values[name] = _plain(getattr(game if name.endswith("_dim") else twins[0], name))
    for name in DECLARATIONS:
        # Asked of the game first, so that a member of its own under this name does not count as read.
        if declared(game, name):
            declaration = declared(twins[0], name)
            values[name] = [type(declaration).__name__, *map(_plain, vars(declaration).values())]
    return values, read


@torch.no_grad()
def reads_density(game: BaseGame) -> bool:
    """Whether an equation of a diffusion without types calls `mu.density`. It need not have been checked."""
    smoothed: list[Any] = []
    with suppress(Exception):
        twin = game.bare_copy().to("cpu", torch.float32)
        inputs = _inputs(twin, _SCALES[0])
        inputs["mu"].bandwidths = smoothed
        for name in equations_of(twin):
            if "mu" in SIGNATURES[name]:
                _evaluate(twin, name, inputs)
    return bool(smoothed)


def differences(stored: dict[str, Any], present: dict[str, Any]) -> list[str]:
    """The names whose values differ by more than another processor's rounding."""
    return [name for name in stored if name in present and not _same(stored[name], present[name])]


class _Watched:
    def __init_subclass__(cls) -> None:
        """Hides the subclass from a hook of the user's."""


def _watch(game: BaseGame, read: set[str]) -> None:
    def look_up(self: Any, name: str) -> Any:
        read.add(name)
        return super(_Watched, self).__getattribute__(name)

    owner = type(game)
    namespace = {"__getattribute__": look_up, "__module__": owner.__module__}
    game._forget_cached()
    game.__class__ = type(owner)(owner.__name__, (_Watched, owner), namespace)  # type: ignore[misc]


class _Sample(Population):
    # Those that `density` is called with, if a list is put here.
    bandwidths: list[Any] | None = None

    def density(self, x: Tensor, bandwidth: Any, components: Any = None) -> Tensor:
        if self.bandwidths is not None:
            self.bandwidths.append(bandwidth)
        return super().density(x, bandwidth, components)

    def share_below(self, level: Any, weights: Any = 1.0) -> Tensor:
        """Smooth, so that any change of its arguments shows, and independent of the engines' own."""
        weights = torch.as_tensor(weights).to(self.states)
        return (level - (self.states * weights).sum(-1, keepdim=True)).atan().mean(-2, keepdim=True) / 4 + 0.5


def _inputs(game: Any, scale: float) -> dict[str, Any]:
    m, finite = game.state_dim, isinstance(as_written(game), FiniteStateGame)
    agents = m if finite else _AGENTS
    count = max(2, min(_DATES, _MOST_NUMBERS // m**2)) if finite else _DATES

    def spread(root: int, *shape: int) -> Tensor:
        """Evenly over (−1, 1), in no order."""
        counts = torch.arange(1, count * math.prod(shape) + 1, dtype=torch.float64)
        return ((counts**2 * math.sqrt(root) + scale) % 2 - 1).view(count, 1, *shape).to(game._like)

    # The smallest inputs are positive, for equations that take logarithms or roots.
    centre = 0.3 if scale < 1 else 0.0
    alpha, normal = centre + scale * spread(2, agents, game.control_dim), spread(3, _AGENTS, m)
    mu: Population
    if finite:
        x, theirs = torch.eye(m).to(normal).expand(count, 1, m, m), alpha
        if isinstance(as_written(game), DiscreteGame):
            alpha, theirs = torch.eye(game.control_dim).to(x)[alpha.argmax(-1)], alpha.softmax(-1)
        mu = StateShares(x, theirs, (min(scale, 6) * spread(5, m, 1)).softmax(-2))
    else:
        one = first_type(as_written(game))
        sigma = torch.as_tensor(one.sigma, dtype=normal.dtype)
        unit = sigma.abs().max() + one.x0_std
        unit = torch.where(unit > 0, unit, 1)
        x = one.x0 + unit * (centre + scale * (normal + spread(5, 1, m)))[..., : one.state_dim]
        if isinstance(game, TypedDiffusion):
            labels = (torch.arange(count * agents).view(count, 1, agents, 1) % game.count).to(x)
            x, normal = torch.cat([x, labels], -1), torch.cat([normal[..., :-1], labels / min(scale, 4)], -1)
        mu = _Sample(x, alpha)
    lam = centre + scale * spread(7, 1, game.policy_dim)
    mu = at_start(game, x, mu, lam)
    price, stock = (
        None
        if start is None
        else start + (centre + scale * spread(root, 1, start.shape[-1])) * start.where(start != 0, 1)
        for root, start in ((17, mu._price), (19, mu._stock))
    )
    dates = torch.arange(count) * (game.time_steps - 1) // (count - 1)
    return {
        "t": (dates.double() * game.dt).to(x).view(-1, 1, 1, 1),
        "x": x,
        "alpha": alpha,
        "mu": mu._sharing(price, stock),
        "lam": lam,
        "p": scale * spread(11, agents, m) if game.defines("minimiser") else None,
        "normal": min(scale, 4) * normal[:, 0],
        "xi": centre + scale * spread(13, 1).flatten(),
    }


def _evaluate(game: Any, name: str, inputs: dict[str, Any]) -> Any:
    """None where the equation fails, as it may far from any state that agents reach, or is random."""

    def call() -> Any:
        return getattr(game, name)(*(inputs[argument] for argument in SIGNATURES[name]))

    with suppress(Exception):
        if name == "initial_state":
            one, other = (_seeded(call, seed) for seed in (0, 1))
            return _mix(one) if one.equal(other) else None
        if name in ("rates", "transition"):
            return _listed_jumps(game, inputs)
        result, x = call(), inputs["x"]
        if name == "initial_stock":
            return _plain(result)
        if name == "control_bounds":
            return [None if end is None else _per_agent(end, x) for end in result]
        if name == "volatility" and result.ndim > x.ndim:
            result = _mix(result)
        return result if name.endswith("utility") else _per_agent(result, x)
    return None


def _listed_jumps(game: Any, inputs: dict[str, Any]) -> dict[str, Any]:
    """In the order of their names. Very many are summed by origin, each weighted by its destination."""
    origins, destinations, rates = jumps_of(game, *(inputs[argument] for argument in SIGNATURES["rates"]))
    rates, states = rates[:, 0].expand(len(inputs["x"]), -1), game.states
    if len(origins) > _MOST_JUMPS:
        weighted = rates * (destinations + 1).to(rates).sqrt()
        return {"rates": rates.new_zeros(len(rates), len(states)).index_add(1, origins, weighted)}
    jumps = [[states[i], states[j]] for i, j in zip(origins.tolist(), destinations.tolist(), strict=True)]
    order = sorted(range(len(jumps)), key=jumps.__getitem__)
    return {"jumps": sorted(jumps), "rates": rates.T[order]}


def _seeded(call: Callable[[], Tensor], seed: int) -> Tensor:
    with global_generator_seeded(seed, torch.empty(0)):
        return call()


def _per_agent(result: Any, x: Tensor) -> Tensor:
    result = torch.as_tensor(result, dtype=x.dtype)
    return (_mix(result) if result.ndim == x.ndim else result).expand(x.shape[:-1])[:, 0].clone()


def _mix(components: Tensor) -> Tensor:
    """Unequal weights, so that changes in different components do not cancel."""
    return (components * torch.arange(1, components.shape[-1] + 1).to(components).sqrt()).sum(-1)


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if value is None or isinstance(value, int | float | str):
        return value
    return None if callable(value) else [_plain(entry) for entry in value]


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, Tensor) and isinstance(other, Tensor):
        rounding = 1e-6 if one.dtype == other.dtype == torch.float64 else 1e-3
        typical = float(one[one.isfinite()].abs().median().nan_to_num(0))
        return one.shape == other.shape and torch.allclose(
            one.double(), other.double(), rounding, rounding * typical, equal_nan=True
        )
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, int | float) and isinstance(other, int | float):
        return math.isclose(one, other, rel_tol=1e-6)
    return type(one) is type(other) and bool(one == other)
