"""All that an engine may ask of a game. `Game` and `FiniteGame` document each member."""

from typing import Any, Protocol

from torch import Tensor

from stackelberg_mfg.equations.population import Population


class Equations(Protocol):
    """The horizon, the dimensions and the costs, whatever moves the state."""

    T: float
    dt: float
    payment: bool
    kappa: float
    policy_bounds: Any
    control_bounds: Any

    @property
    def time_steps(self) -> int: ...
    @property
    def state_dim(self) -> int: ...
    @property
    def control_dim(self) -> int: ...
    @property
    def policy_dim(self) -> int: ...

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor: ...
    def terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor: ...
    def principal_running_cost(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> Tensor: ...
    def principal_terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor: ...
    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Tensor: ...
    def utility(self, xi: Tensor) -> Tensor: ...
    def inverse_utility(self, u: Tensor) -> Tensor: ...

    def defines(self, method: str) -> bool:
        """Whether the game replaces one of the optional equations."""


class DiffusionEquations(Equations, Protocol):
    """dX = drift dt + σ(ρ dW⁰ + √(1−ρ²) dW)."""

    sigma: Any
    rho: float

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor: ...
    def volatility(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """In place of `sigma`, if the game `declares` it."""

    def initial_state(self, normal: Tensor) -> Tensor: ...
    def statistics(self, mu: Population) -> Tensor: ...


class JumpEquations(Equations, Protocol):
    """Jumps among finitely many states."""

    states: Any
    p0: Any
    unregulated_policy: Any

    def rates(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Any: ...
