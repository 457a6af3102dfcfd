"""What every game shares: the time grid, the costs and the payment."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from torch import Tensor

from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engines import engine_for
from stackelberg_mfg.equations.agent_types import each_type
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.stated import equations_for
from stackelberg_mfg.errors import InputError, unknown_name
from stackelberg_mfg.models.training import Trainable
from stackelberg_mfg.settings import CHOICES

# A parameter given as a number stays a float; one given as a list becomes a tensor on the game's device.
Numbers = Any

_ATTACHED = ("solver", "_engine", "_coupled_controls", "_review", "_requested", "_from_format_1")


class BaseGame(Trainable):
    """The common part of `Game`, `FiniteGame` and `DiscreteGame`.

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

    # How the state moves, which decides the engine.
    _dynamics: str
    # Members of this kind of game alone: those that hold names, and all that a solver reads by itself.
    _labels: tuple[str, ...] = ()
    _also_read: tuple[str, ...] = ()
    _default_policy = "t"
    _engine: Engine | None = None
    _coupled_controls = False
    # Set when a solver is attached: what the trial calls found, and the settings as the user gave them.
    _review: Any = None
    _requested: Any = None
    # A run that began under format 1 keeps its meaning then: its game declares nothing by a signature.
    _from_format_1 = False

    def __init_subclass__(cls, policy: str | None = None, **keywords: Any) -> None:
        """`class Mine(Game, policy="constant")` gives the game its own default for that setting."""
        super().__init_subclass__(**keywords)
        if policy is not None:
            if policy not in CHOICES["policy"]:
                raise unknown_name("policy", policy, CHOICES["policy"])
            cls._default_policy = policy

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

    # Services.

    @property
    def time_steps(self) -> int:
        return round(self.T / self.dt)

    def defines(self, method: str) -> bool:
        """Whether the game replaces one of the optional equations."""
        return method in vars(self) or getattr(type(self), method) is not getattr(BaseGame, method)

    def _require_valid_parameters(self) -> None:
        self.require_single("T", "dt")
        self.require_positive("T", "dt")
        steps = self.T / self.dt
        whole = np.isfinite(steps) and abs(steps - round(steps)) <= 1e-9 * steps
        self.require("dt", whole, f"must divide T = {self.T:g} into a whole number of steps")
        for game in each_type(self):
            game.require_single("kappa")
            game._validate_dynamics()
        super()._require_valid_parameters()

    def own_members(self) -> dict[str, Any]:
        return {name: value for name, value in super().own_members().items() if name not in _ATTACHED}

    def engine(self) -> Engine:
        """The simulator for this game, on its current device and in its current precision."""
        if self._engine is None:
            self._engine = engine_for(equations_for(self), self._like)
            self._engine.hamiltonian.coupled = self._coupled_controls
        return self._engine

    def couple_controls(self, coupled: bool) -> None:
        self._coupled_controls = self.engine().hamiltonian.coupled = coupled

    def bare_copy(self) -> Self:
        """A checked copy without solver or Trainer, so that solving leaves the user's own game untouched."""
        left_out = (self._modules.get("solver"), self._trainer, self._engine, self._review, self._requested)
        twin = copy.deepcopy(self, {id(part): None for part in left_out if part is not None})
        twin._modules.pop("solver", None)
        twin._forget_cached()
        twin._require_valid_parameters()
        return twin

    def _validate_dynamics(self) -> None:
        raise InputError(f"{type(self).__name__} must derive from Game, FiniteGame or DiscreteGame.")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._engine = None
        return super()._apply(fn, recurse)
