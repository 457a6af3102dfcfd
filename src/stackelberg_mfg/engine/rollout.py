"""One simulation of the population, as solvers and the certificate read it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from stackelberg_mfg.engine.score import Array, Curves, shared_curves
from stackelberg_mfg.equations.shared import Shared

Penalty = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Multiplier:
    """Weights shaped like those of `Strategy.response`, and the root mean square of their output."""

    weight: Tensor
    size: float
    # The response's weights as constants, for a control variate.
    hedged_with: Tensor


@dataclass(frozen=True)
class Linearisation:
    """∂R/∂weights for each network by name, with a row an agent and the columns of its `parameters()`."""

    jacobians: dict[str, Tensor]
    # The mean square of a change of the policy, as a quadratic form in its weights.
    policy_metric: Tensor | None


class Rollout(ABC):
    """Paths are shaped (dates, populations, agents, components), and costs (populations,).

    A `name` is that of one of the strategy's networks.
    """

    # The population on each date: its particles, or the shares of its states.
    states: Tensor
    controls: Tensor
    policy: Tensor
    shared: Shared
    principal_cost: Tensor
    agent_cost: Tensor
    # E[ΛR], and the payment's lump sum.
    multiplier_term: Tensor
    shift: Tensor

    @abstractmethod
    def penalty(self, function: Penalty | None = None) -> Tensor:
        """E[P(R)] for a penalty function P, or E[R²] for None."""

    @abstractmethod
    def control_benefit(self) -> Tensor:
        """As in `Score`."""

    @abstractmethod
    def market_imbalance(self) -> float:
        """As in `Score`."""

    @abstractmethod
    def mean_paths(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean policy, state and control, each shaped (dates, components)."""

    @abstractmethod
    def mean_value(self) -> Tensor:
        """E[Y] on each date, T included."""

    @abstractmethod
    def gram(self, name: str) -> Tensor:
        """The network's Gram matrix on these paths."""

    @abstractmethod
    def output_size(self, name: str) -> float:
        """The root mean square of what the network produces, in the units of its Gram matrix."""

    def residuals(self) -> Tensor:
        """Each agent's R. An engine that samples no agents refuses the settings that need this."""
        raise NotImplementedError

    def population_modes(self) -> Tensor:
        """A few columns with a row an agent, that span most of what a move of the population does to R."""
        raise NotImplementedError

    def linearise(self) -> Linearisation:
        """The Jacobian of `residuals` for agents who do not move the population."""
        raise NotImplementedError

    def payment_change(self, by_gram: float, by_incentive: float) -> float:
        """How far a payment has moved, given that by its Gram matrix and that of the z which answers it."""
        return by_gram

    def martingale(self) -> Tensor:
        """Each population's mean of Σ z·ΔW, which is zero but for sampling."""
        return self.agent_cost.new_zeros(self.agent_cost.shape)

    def top_up(self, shortfall: Tensor) -> Tensor:
        """The money that makes up for each population's shortfall in utility."""
        return shortfall

    def payment_sample(self) -> tuple[Array, Array] | None:
        """As in `Score`."""
        return None

    def standardise(self, *, beyond: float = math.inf, pin: bool = False) -> bool:
        """Standardise the networks' inputs by this population: by its spreads where those in use are off by
        more than `beyond`, and with `pin` by its means for good. Says whether a spread changed, which
        changes what a trained network computes."""
        return False

    def fit_initial_value(self) -> None:  # noqa: B027
        """Take from y0, where it is a network of its own, the part of R that X₀ predicts."""

    def curves(self, dt: float) -> Curves:
        dates = len(self.controls)
        curves = {"t": np.round(np.arange(dates) * dt, 12)}
        for name, path in zip(("policy", "mean_state", "mean_control"), self.mean_paths(), strict=True):
            for index, column in enumerate(path[:dates].T):
                curves[f"{name}_{index}"] = column.double().cpu().numpy()
        curves["mean_value"] = self.mean_value()[:dates].double().cpu().numpy()
        return curves | shared_curves(self.shared, dates)
