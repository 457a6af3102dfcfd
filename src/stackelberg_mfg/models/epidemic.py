"""Contact guidelines in an epidemic (Aurell, Carmona, Dayanıklı and Laurière, arXiv 2011.03105)."""

import torch
from torch import Tensor

from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.models.base import Numbers
from stackelberg_mfg.models.finite_game import FiniteGame

S, I = 0, 1  # noqa: E741


class Epidemic(FiniteGame):
    """The susceptible choose their contact α. The policy is the advised contact (λ_S, λ_I)."""

    T: float = 30.0
    dt: float = 0.2
    p0: Numbers = (0.9, 0.1, 0.0)
    beta: float = 0.25
    recovery: float = 0.1
    c_lambda: float = 10.0
    c_infected: float = 0.5
    infection_cost: float = 0.5
    policy_weights: Numbers = (0.2, 1.0)
    lambda_aim: Numbers = (1.0, 0.7)
    payment: bool = True

    states = ("S", "I", "R")
    policy_dim = 2
    policy_bounds = (0.0, 1.0)
    control_bounds = (0.0, 1.0)
    unregulated_policy = (1.0, 1.0)

    def validate(self) -> None:
        self.require_single("beta", "recovery", "c_lambda", "c_infected", "infection_cost")
        for name in ("policy_weights", "lambda_aim"):
            self.require(name, torch.as_tensor(getattr(self, name)).shape == (2,), "must be a list of 2")
        self.require_positive("c_lambda", "policy_weights")
        self.require_positive("beta", "recovery", "c_infected", "infection_cost", or_zero=True)

    def rates(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> dict[tuple[str, str], Tensor | float]:
        return {("S", "I"): alpha[..., 0] * self.exposure(mu, lam), ("I", "R"): self.recovery}

    def exposure(self, mu: Population, lam: Tensor) -> Tensor:
        return self.beta * lam[..., I] * mu.mean[..., I]

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        disobedience = self.c_lambda / 2 * (lam[..., S] - alpha[..., 0]) ** 2
        return x[..., S] * disobedience + x[..., I] * self.c_infected

    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return (lam[..., S] - x[..., S] * self.exposure(mu, lam) * p[..., I] / self.c_lambda)[..., None]

    def principal_running_cost(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> Tensor:
        off_aim = (self.policy_weights / 2 * (lam - self.lambda_aim) ** 2).sum(-1)
        return self.infection_cost * mu.mean[..., I] ** 2 + off_aim
