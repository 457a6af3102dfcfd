"""Games in discrete time, whose agents pick among finitely many actions and may mix them."""

from typing import Any

from torch import Tensor

from stackelberg_mfg.equations.jumps import Jumps
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.finite_states import FiniteStateGame

_NO_PAYMENT = "A DiscreteGame has no payment; a policy that reads the state can play its part."
# Members of other kinds of game, and what holds instead.
_FOREIGN = {
    "T": "Give the number of dates as `horizon`.",
    "dt": "A date is the unit of time.",
    "control_dim": "It is the number of `actions`.",
    "control_bounds": "Give an action that is not allowed a high cost.",
    "minimiser": "Every action is tried.",
    "utility": _NO_PAYMENT,
    "inverse_utility": _NO_PAYMENT,
}


class DiscreteGame(FiniteStateGame):
    """Subclass it, name the `states` and `actions`, give `p0` and the `horizon`, and write `transition` and
    the costs. Running costs are summed over the dates 0 … horizon − 1, and terminal costs fall at `horizon`.

    `x` and `alpha` are the indicator vectors of a state and an action. `mu.mean` and `mu.control_mean` hold
    their shares. An agent also pays `entropy` times the log of the probability of her action.
    """

    actions: Any = ()
    horizon: int = 10
    entropy: float = 0.0

    _dynamics = "actions"
    _labels = ("actions",)
    _also_read = ("actions", "horizon", "entropy")

    @property
    def T(self) -> float:  # type: ignore[override]
        return float(self.horizon)

    @property
    def dt(self) -> float:  # type: ignore[override]
        return 1.0

    @property
    def control_dim(self) -> int:
        return len(self.actions)

    def transition(
        self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor
    ) -> Tensor | dict[tuple[str, str], Tensor | float] | Jumps:
        """The law of the next state, shaped like x.

        Or the probabilities of moving, in either form of `FiniteGame.rates`: whoever does not move stays.
        """
        raise InputError(f"{type(self).__name__} must define transition(self, t, x, alpha, mu, lam).")

    def _require_valid_parameters(self) -> None:
        name = type(self).__name__
        for member, instead in _FOREIGN.items():
            if member in vars(self) or getattr(type(self), member) is not getattr(DiscreteGame, member):
                raise InputError(f"{name} is a DiscreteGame, so it cannot have `{member}`. {instead}")
        if self.payment:
            raise InputError(f"{name} has payment=True. {_NO_PAYMENT}")
        self.require_single("horizon", "entropy")
        whole = self.horizon >= 1 and self.horizon == int(self.horizon)
        self.require("horizon", whole, "must be a whole number of at least 1")
        self.require_positive("entropy", or_zero=True)
        self._require_names("actions")
        super()._require_valid_parameters()
