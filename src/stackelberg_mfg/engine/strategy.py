"""The unknowns of a game: the principal's policy and payment, and the agents' z and y0."""

from collections.abc import Callable

from torch import Tensor, nn

from stackelberg_mfg.engine.noise import Tilt
from stackelberg_mfg.equations.bounds import Bounds, clamp_inward
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.networks.network import Network

# A policy that is given, not sought: a table (dates + 1, policy_dim), or a function of (t, x, mu).
Rule = Tensor | Callable[[Tensor, Tensor, Population], Tensor]


class Strategy(nn.Module):
    """Networks, and what each may read.

    `response` gives p, the gradient of the agents' value; in a finite game, the value itself.
    Where the control moves the volatility, it also gives the value's Hessian. Its outputs pass through
    `costate_scale`, if there is one.
    `hedge` is the part of z that multiplies the common noise. `shift` is the payment's lump sum.
    `curvature` gives Γ, from the features of `response`, for a term Γ·(ΔW² − Δt) in Y.
    `rent` is one number, for a bounded payment: the utility that agents get beyond what they would accept.
    """

    shift: Tensor
    costate_scale: Tensor | None

    def __init__(
        self,
        response: Network,
        *,
        policy: Network | None = None,
        rule: Rule | None = None,
        initial_value: Network | None = None,
        payment: Network | None = None,
        hedge: Network | None = None,
        curvature: Network | None = None,
        rent: Network | None = None,
        costate_scale: Tensor | None = None,
        policy_reads: str = "t",
        explicit: bool = False,
        reads_path: bool = False,
        reads_population: bool = False,
        reads_value: bool = False,
    ) -> None:
        super().__init__()
        self.response, self.policy, self.rule = response, policy, rule
        self.initial_value, self.payment, self.hedge = initial_value, payment, hedge
        self.curvature, self.rent = curvature, rent
        self.policy_reads = "t" if policy_reads == "constant" else policy_reads
        # An explicit payment is read off Y_T, so that `response` is the principal's to choose.
        self.explicit = explicit
        self.reads_path, self.reads_population, self.reads_value = reads_path, reads_population, reads_value
        self.register_buffer("shift", response.weight.new_zeros(()))
        self.register_buffer("costate_scale", costate_scale)
        # While this is set, each rollout picks the lump sum at which agents just accept.
        self.binds_participation = False
        # While this is set, each rollout moves Y₀ so that its mean is κ.
        self.binds_initial_value = False
        # Without this, a risk-sensitive agent's condition is off by O(dt), but nearly linear in her weights.
        self.weighs_risk = True
        # Where this strategy leaves rare events. They change only the variance of a rollout.
        self.tilts: tuple[Tilt, ...] = ()

    def policy_table(self, dates: int, bounds: Bounds | None) -> Tensor | None:
        """The policy on `dates` + 1 dates as (dates + 1, rows, policy_dim), or None if it reads more."""
        if isinstance(self.rule, Tensor):
            return self.rule.to(self.shift)[:, None]
        if self.rule is None and self.policy is None:
            return self.shift.new_zeros(dates + 1, 1, 0)
        if self.policy is None or self.policy_reads != "t":
            return None
        table = self.policy.table()
        if bounds is None:
            return table
        if self.policy.encoder is None:
            # A table's weights are kept within the bounds, so this clamp only removes rounding.
            return table + (table.clamp(*bounds) - table).detach()
        return clamp_inward(table, bounds)
