"""A game with types of agent, as one without: the type is a part of the state that never changes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from stackelberg_mfg.equations.agent_types import AgentTypes, agent_types
from stackelberg_mfg.equations.bounds import as_bounds
from stackelberg_mfg.equations.declarations import declared, declares
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.signatures import DECLARED_BY_SIGNATURE, SIGNATURES
from stackelberg_mfg.equations.typed_population import labels_of, without_labels
from stackelberg_mfg.equations.view import View
from stackelberg_mfg.equations.volatility import constant_volatility
from stackelberg_mfg.errors import InputError

# In a search for other equilibria, so many types are each set apart from the rest.
MOST_APART = 3


class Typed(View, ABC):
    """`own_dim` is the length of a state as the user wrote it."""

    def __init__(self, game: Any, types: AgentTypes) -> None:
        super().__init__(game)
        self.agent_types, self.count, self.shares = types, types.count, types.shares
        self.own_dim: int = game.state_dim
        self.control_dim, self.policy_dim = game.control_dim, game.policy_dim
        kappas = torch.tensor([float(one.kappa) for one in types.games()], dtype=torch.float64)
        self.kappa = float(self.shares @ kappas)
        # How much more than the average each type accepts to pay.
        self.kappa_excess = kappas - self.kappa
        for name, arguments in SIGNATURES.items():
            has = declares(game, name) if name in DECLARED_BY_SIGNATURE else hasattr(game, name)
            if has and "mu" in arguments and not hasattr(type(self), name):
                setattr(self, name, partial(self._equation, name))

    @abstractmethod
    def labels(self, x: Tensor) -> Tensor:
        """Each agent's type, from states (..., agents, state_dim)."""

    @abstractmethod
    def own_states(self, x: Tensor) -> Tensor:
        """States, or their means, as the user wrote them."""

    @abstractmethod
    def population(self, mu: Population) -> Any:
        """As the user's equations see it."""

    @abstractmethod
    def _for_each_agent(self, name: str, function: Callable[..., Any], given: dict[str, Any]) -> Any:
        """Call the user's function of x, with each agent's own parameters."""

    def own_rule(self, function: Callable[..., Tensor]) -> Callable[[Tensor, Tensor, Population], Any]:
        """A policy that the user wrote as a function of (t, x, mu)."""
        return lambda t, x, mu: self._for_each_agent(
            "policy", function, {"t": t, "x": x, "mu": self.population(mu)}
        )

    def _equation(self, name: str, *arguments: Any) -> Any:
        given = dict(zip(SIGNATURES[name], arguments, strict=True))
        given["mu"], function = self.population(given["mu"]), getattr(self._game, name)
        if "x" in given:
            return self._for_each_agent(name, function, given)
        return self._for_all(function(*given.values()), given["mu"])

    def _for_all(self, result: Any, mu: Any) -> Any:
        """The result of an equation that belongs to no agent."""
        return result


def type_count(game: Any) -> int:
    """Also for the user's own game."""
    types = (
        view.agent_types if (view := typed(game)) else None if isinstance(game, View) else agent_types(game)
    )
    return types.count if types else 1


def own_dim(game: Any) -> int:
    """The length of a state as the user wrote it."""
    return view.own_dim if (view := typed(game)) else int(game.state_dim)


def typed(game: Any) -> Typed | None:
    """The view among a game's that holds its types."""
    while isinstance(game, View) and not isinstance(game, Typed):
        game = game._game
    return game if isinstance(game, Typed) else None


class TypedDiffusion(Typed):
    """The state gains a last component, the type's number. It has no drift and no noise."""

    def __init__(self, game: Any, types: AgentTypes) -> None:
        super().__init__(game, types)
        self.state_dim, alone = self.own_dim + 1, types.games()
        sigmas = torch.stack([constant_volatility(one, game._like) for one in alone])
        if torch.as_tensor(alone[0].sigma).ndim < 2:
            sigmas = sigmas.diagonal(0, -2, -1)
        self.sigmas = _with_label_row(sigmas, sigmas.ndim > 2)
        self.sigma = self.sigmas[0]
        if not declares(game, "volatility") and (sigmas != sigmas[0]).any():
            self.volatility, self._declared_here = self._sigma_by_type, ("volatility",)
        if walls := declared(alone[0], "state_bounds"):
            like = torch.empty(0, dtype=torch.float64)
            low, high = as_bounds("state_bounds", (walls.low, walls.high), self.own_dim, like) or (like, like)
            self.state_bounds = type(walls)([*low.tolist(), None], [*high.tolist(), None])

    def labels(self, x: Tensor) -> Tensor:
        return labels_of(x, self.count)

    def own_states(self, x: Tensor) -> Tensor:
        return x[..., :-1]

    def population(self, mu: Population) -> Any:
        return without_labels(mu, self.agent_types)

    def initial_state(self, normal: Tensor) -> Any:
        """In place of a last normal, it takes the agent's type."""
        labels = self.labels(normal)
        with self.agent_types.bound(labels):
            x = self._game.initial_state(normal[..., :-1])
        fits = isinstance(x, Tensor) and x.shape == normal[..., :-1].shape
        return torch.cat([x, labels[..., None].to(x)], -1) if fits else None

    def statistics(self, mu: Population) -> Any:
        """Unless the game has its own, the mean of each type."""
        own = self.population(mu)
        if getattr(self._game.statistics, "__qualname__", None) != "Game.statistics":
            return self._game.statistics(own)
        return torch.cat([own.of_type(index).mean for index in range(self.count)], -1)

    def _for_all(self, result: Any, mu: Any) -> Any:
        """Under a policy of the state it has a row an agent, and the engine takes their plain mean."""
        x = mu._all_labelled
        by_agent = isinstance(result, Tensor) and result.shape[x.ndim - 2 : x.ndim - 1] == x.shape[-2:-1]
        return result * _like(mu.emphasis_of(x), result) if by_agent else result

    def _sigma_by_type(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.sigmas[self.labels(x)]

    def _for_each_agent(self, name: str, function: Callable[..., Any], given: dict[str, Any]) -> Any:
        x, own = (
            given["x"],
            {key: value[..., :-1] if key in ("x", "p") else value for key, value in given.items()},
        )
        with self.agent_types.bound(self.labels(x)):
            result = function(*own.values())
        if not isinstance(result, Tensor):
            return result
        if name == "excess_demand":
            # Its plain mean over the members is then that of the exact shares.
            return result * _like(given["mu"].emphasis_of(x), result)
        if name in ("drift", "volatility"):
            matrix = name == "volatility" and result.ndim > x.ndim
            require_shape(
                result.ndim > 1 and result.shape[-1 - matrix] == self.own_dim, name, result, own["x"]
            )
            return _with_label_row(result, matrix)
        if name.endswith("cost"):
            require_shape(result.ndim < x.ndim or result.shape[-1] == 1, name, result, own["x"])
        return result


def _with_label_row(values: Tensor, matrix: bool) -> Tensor:
    return pad(values, (0, 0, 0, 1) if matrix else (0, 1))


def _like(column: Tensor, result: Tensor) -> Tensor:
    return column if result.ndim == column.ndim else column[..., 0]


def require_shape(fits: bool, name: str, result: Tensor, x: Tensor) -> None:
    if not fits:
        wanted = "one number an agent" if name.endswith("cost") else "a row an agent, with the right length"
        raise InputError(
            f"It must return {wanted} for x of {tuple(x.shape)}, got {tuple(result.shape)}. A parameter that "
            "differs by type must be named in Types(by_type=...), and is then shaped like x[..., :1]."
        )
