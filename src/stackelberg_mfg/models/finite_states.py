"""What games with finitely many states share, in continuous and in discrete time."""

from typing import Any

import torch

from stackelberg_mfg.models.base import BaseGame, Numbers


class FiniteStateGame(BaseGame):
    """The agent axis holds one agent for each state. Her `x` is that state's indicator vector, so that
    `x[..., 1]` is one in state 1 and zero elsewhere, and `mu.mean` holds the shares of the states.

    `states` and `p0` may be properties, where they follow from parameters.
    """

    states: Any = ()
    p0: Numbers = (1.0,)
    # The policy that stands for no regulation. If given, figures also show the equilibrium under it.
    unregulated_policy: Any = None

    @property
    def state_dim(self) -> int:
        return len(self.states)

    def _require_names(self, member: str) -> None:
        names = getattr(self, member)
        named = hasattr(names, "__len__") and all(isinstance(name, str) for name in names)
        self.require(
            member, named and len(set(names)) == len(names) >= 2, "must hold two or more different names"
        )

    def _validate_dynamics(self) -> None:
        self._require_names("states")
        p0 = torch.as_tensor(self.p0, dtype=torch.float64)
        self.require("p0", p0.shape == (self.state_dim,), f"must be a list of {self.state_dim} shares")
        self.require("p0", p0 >= 0, "must not be negative")
        self.require("p0", abs(p0.sum() - 1) < 1e-6, "must sum to 1")
