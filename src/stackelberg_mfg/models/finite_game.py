"""Games whose agents jump among finitely many states."""

from typing import Any

from torch import Tensor

from stackelberg_mfg.equations.jumps import Jumps
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.finite_states import FiniteStateGame


class FiniteGame(FiniteStateGame):
    """Subclass it, name the `states`, give their initial shares `p0`, and write `rates` and the costs.

    `x` is a state's indicator vector, and `mu.mean` holds the shares of the states.
    """

    control_dim: Any = 1

    _dynamics = "jumps"

    def rates(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> dict[tuple[str, str], Tensor | float] | Jumps:
        """The rate of each jump: {(origin, destination): rate}, each shaped like a cost, or `Jumps`."""
        raise InputError(f"{type(self).__name__} must define rates(self, t, x, alpha, mu, lam).")
