"""Games whose agents follow a diffusion."""

from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.agent_types import first_type
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.base import BaseGame, Numbers

_INSTEAD = {
    "sigma": " For a volatility that varies, write volatility(self, t, x, alpha, mu, lam).",
    "x0": " For another initial law, write initial_state(self, normal).",
}


class Game(BaseGame):
    """dX = drift dt + σ(ρ dW⁰ + √(1−ρ²) dW). Subclass it, and write `drift` and the costs."""

    sigma: Numbers = 1.0
    rho: float = 0.0
    x0: Numbers = 1.0
    x0_std: Numbers = 0.0

    _dynamics = "diffusion"

    @property
    def state_dim(self) -> Any:
        return self.common_length("x0", "x0_std", "sigma")

    @property
    def control_dim(self) -> Any:
        return self.state_dim

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """b: the expected change of the state per unit of time."""
        raise InputError(f"{type(self).__name__} must define drift(self, t, x, alpha, mu, lam).")

    def initial_state(self, normal: Tensor) -> Tensor:
        """X₀, made from independent standard normals of the same shape."""
        x: Tensor = self.x0 + self.x0_std * normal
        return x

    def statistics(self, mu: Population) -> Tensor:
        """What controls under common noise, and policies λ(t, μ), see of the population."""
        return mu.mean

    def common_length(self, *names: str) -> int:
        """The length shared by those of the named parameters that are lists; 1 if none is.

        A list of types' values does not count, but the lists in it do.
        """
        game = first_type(self)
        lengths = {name: len(value) for name in names if isinstance(value := getattr(game, name), Tensor)}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(f"Parameters given as lists must have equal lengths, but {listed}.")
        return max(lengths.values(), default=1)

    def _validate_dynamics(self) -> None:
        for name in ("sigma", "rho", "x0", "x0_std"):
            if callable(getattr(self, name)):
                raise InputError(
                    f"{type(self).__name__}.{name} is a method, but it must be a constant. Write `{name} = "
                    f"0.3`, or a @property if it follows from other parameters.{_INSTEAD.get(name, '')}"
                )
        m = self.state_dim
        self.require_single("rho")
        self.require("rho", 0 <= self.rho < 1, "must lie in [0, 1)")
        self.require_positive("x0_std", or_zero=True)
        for name in ("x0", "x0_std"):
            shape = torch.as_tensor(getattr(self, name)).shape
            self.require(name, shape in [(), (m,)], f"must be a number or a list of {m}")
        sigma = torch.as_tensor(self.sigma)
        fits = sigma.shape in [(), (m,)] or (sigma.ndim == 2 and len(sigma) == m)
        self.require("sigma", fits, f"must be a number, a list of {m} or a matrix with {m} rows")
        self.require("sigma", sigma.ndim == 2 or (sigma >= 0).all(), "must not be negative")
