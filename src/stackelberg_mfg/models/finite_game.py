"""Games whose agents jump among finitely many states."""

from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.base import BaseGame, Numbers


class FiniteGame(BaseGame):
    """Subclass it, name the `states`, give their initial shares `p0`, and write `rates` and the costs.

    The agent axis holds one agent for each state. Her `x` is that state's indicator vector, so that
    `x[..., 1]` is one in state 1 and zero elsewhere, and `mu.mean` holds the shares of the states.
    """

    states: tuple[str, ...] = ()
    p0: Numbers = (1.0,)
    control_dim: Any = 1
    # The policy that stands for no regulation. If given, figures also show the equilibrium under it.
    unregulated_policy: Any = None

    _dynamics = "jumps"

    @property
    def state_dim(self) -> int:
        return len(self.states)

    def rates(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> dict[tuple[str, str], Tensor | float]:
        """The rate of each possible jump, as {(origin, destination): rate}. A rate is shaped like a cost."""
        raise InputError(f"{type(self).__name__} must define rates(self, t, x, alpha, mu, lam).")

    def _validate_dynamics(self) -> None:
        named = all(isinstance(state, str) for state in self.states)
        distinct = named and len(set(self.states)) == len(self.states) >= 2
        self.require("states", distinct, "must hold two or more different names")
        p0 = torch.as_tensor(self.p0)
        self.require("p0", p0.shape == (self.state_dim,), f"must be a list of {self.state_dim} shares")
        self.require_positive("p0", or_zero=True)
        self.require("p0", abs(p0.sum() - 1) < 1e-6, "must sum to 1")
