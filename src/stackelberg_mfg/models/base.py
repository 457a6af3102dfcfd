"""What every game shares: parameters, costs, and the Lightning training step."""

import copy
from collections.abc import Callable, Iterator
from itertools import count
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engines import engine_for
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.errors import InputError, unknown_name
from stackelberg_mfg.models.parameters import declared_parameters, plain_value

if TYPE_CHECKING:
    from stackelberg_mfg.solvers.base import Solver

# A parameter given as a number stays a float; one given as a list becomes a tensor on the game's device.
Numbers = Any


class BaseGame(LightningModule):
    """The common part of `Game` and `FiniteGame`.

    Class attributes that hold numbers are the game's parameters, and the constructor overrides them.
    Equations receive tensors whose last two axes are (agent, component). Any axes in front of those are
    times and populations, so index with `x[..., 0]` and sum with `.sum(-1)`.
    """

    T: float = 2.0
    dt: float = 0.02
    payment: bool = False
    kappa: float = 0.0

    state_dim: Any
    control_dim: Any
    policy_dim: Any = 1
    policy_bounds: Any = None
    control_bounds: Any = None

    solver: "Solver"
    # How the state moves, which decides the engine.
    _dynamics: str
    _engine: Engine | None
    _coupled_controls = False

    def __init__(self, **parameters: Any) -> None:
        super().__init__()
        defaults = declared_parameters(type(self), LightningModule)
        for name in parameters:
            if name not in defaults:
                raise unknown_name(f"parameter of {type(self).__name__}", name, defaults)
        self._values = {
            name: plain_value(name, parameters.get(name, default), default)
            for name, default in defaults.items()
        }
        self._place_parameters(torch.empty(0))
        self.require_single("T", "dt", "kappa")
        self.require_positive("T", "dt")
        steps = self.T / self.dt
        whole = np.isfinite(steps) and abs(steps - round(steps)) <= 1e-9 * steps
        self.require("dt", whole, f"must divide T = {self.T:g} into a whole number of steps")
        self._validate_dynamics()
        self.validate()

    # The equations. Costs hold one number an agent.

    def running_cost(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """f: an agent's cost per unit of time."""
        raise InputError(f"{type(self).__name__} must define running_cost(self, t, x, alpha, mu, lam).")

    def terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """g: an agent's cost at time T."""
        return x.new_zeros(x.shape[:-1])

    def principal_running_cost(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> Tensor:
        """f0: the principal's cost per unit of time. It is averaged over the agents."""
        return x.new_zeros(x.shape[:-1])

    def principal_terminal_cost(self, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """g0: the principal's cost at time T, without the payment."""
        return x.new_zeros(x.shape[:-1])

    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """The control that minimises the Hamiltonian. Found numerically if left out.

        `p` is the gradient of the value, σ⁻ᵀz; in a finite game, its jump to each state.
        """
        raise NotImplementedError

    def utility(self, xi: Tensor) -> Tensor:
        """U: what the payment is worth to an agent. It must increase."""
        return xi

    def inverse_utility(self, u: Tensor) -> Tensor:
        """The payment that is worth `u`. Optional, but `solver=explicit_payment` needs it."""
        return u

    def validate(self) -> None:
        """Refuse parameters that are out of range, with `require` and `require_positive`."""

    # Services.

    @property
    def time_steps(self) -> int:
        return round(self.T / self.dt)

    def parameter_values(self) -> dict[str, Any]:
        """The parameters as plain numbers and lists, fit for the constructor."""
        return copy.deepcopy(self._values)

    def defines(self, method: str) -> bool:
        """Whether the game replaces one of the optional equations."""
        return getattr(type(self), method) is not getattr(BaseGame, method)

    def require(self, name: str, holds: Any, requirement: str) -> None:
        if not torch.as_tensor(holds).all():
            raise InputError(f"{name} {requirement}, got {self._values.get(name, getattr(self, name))}.")

    def require_positive(self, *names: str, or_zero: bool = False) -> None:
        for name in names:
            value = getattr(self, name)
            if or_zero:
                self.require(name, value >= 0, "must not be negative")
            else:
                self.require(name, value > 0, "must be positive")

    def require_single(self, *names: str) -> None:
        for name in names:
            self.require(name, not isinstance(getattr(self, name), Tensor), "must be a single number")

    # Lightning.

    def training_step(self, batch: Any = None, batch_index: int = 0) -> Tensor:
        """Simulate one population and return the penalized loss."""
        return self.solver.loss()

    def train_dataloader(self) -> Iterator[int]:
        """Step numbers without end: the solver draws its own noise, and says when to stop."""
        return count(self.solver.step)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if "solver" not in self._modules:
            raise InputError("This game has no solver yet. Give the Trainer stackelberg_mfg.prepare(game).")
        return self.solver.optimizer()

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.solver.finished:
            self.trainer.should_stop = True

    def engine(self) -> Engine:
        """The simulator for this game, on its current device and in its current precision."""
        if self._engine is None:
            self._engine = engine_for(self, self._like)
            self._engine.hamiltonian.coupled = self._coupled_controls
        return self._engine

    def couple_controls(self, coupled: bool) -> None:
        self._coupled_controls = self.engine().hamiltonian.coupled = coupled

    def bare_copy(self) -> Self:
        """A copy without solver or Trainer, so that solving a game leaves the user's own untouched."""
        left_out = (self._modules.get("solver"), self._trainer, self._engine)
        return copy.deepcopy(self, {id(part): None for part in left_out if part is not None})

    def _validate_dynamics(self) -> None:
        raise InputError(f"{type(self).__name__} must derive from Game or FiniteGame.")

    def _place_parameters(self, like: Tensor) -> None:
        for name, value in self._values.items():
            setattr(self, name, like.new_tensor(value) if isinstance(value, list) else value)
        self._like = like
        self._engine = None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Rebuilt rather than converted, so that double precision does not inherit single's rounding.
        self._place_parameters(fn(self._like))
        super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        return self
