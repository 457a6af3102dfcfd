"""Banks borrow and lend; a regulator sets the incentive to do so, and dislikes defaults."""

import torch
from torch import Tensor

from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.models.base import Numbers
from stackelberg_mfg.models.game import Game


class SystemicRisk(Game):
    """X is a bank's log-reserve in m currencies. It defaults if Σ weights·X_T < D."""

    a: Numbers = 1.0
    c: Numbers = 1.0
    epsilon: Numbers = 1.0
    lambda_aim: Numbers = 0.5
    weights: Numbers = 1.0
    D: float = -0.001
    gamma: float = 10.0

    @property
    def state_dim(self) -> int:
        return self.common_length("a", "c", "epsilon", "lambda_aim", "weights", "x0", "x0_std", "sigma")

    @property
    def policy_dim(self) -> int:
        return self.state_dim

    @property
    def policy_bounds(self) -> tuple[Numbers, Numbers]:
        # λ² ≤ ε keeps the banks' cost convex.
        return -(self.epsilon**0.5), self.epsilon**0.5

    def validate(self) -> None:
        self.require_single("D", "gamma")
        self.require_positive("epsilon")
        self.require_positive("a", "c", "gamma", "weights", or_zero=True)
        self.require("weights", torch.as_tensor(self.weights).any(), "must not all be zero")

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return alpha + self.a * (mu.mean - x)

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        d = mu.mean - x
        return (alpha**2 / 2 - lam * alpha * d + self.epsilon / 2 * d**2).sum(-1)

    def terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return (self.c / 2 * (mu.mean - x) ** 2).sum(-1)

    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return lam * (mu.mean - x) - p

    def principal_running_cost(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> Tensor:
        return ((lam - self.lambda_aim) ** 2).sum(-1)

    def principal_terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.gamma * mu.share_below(self.D, self.weights)
