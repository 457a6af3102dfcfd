"""The contracts among which the principal chooses, as weights (1, 1, policy's and then payment's)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.contract import Contract, Participation
from stackelberg_mfg.bellman.agent.control_problem import Policy
from stackelberg_mfg.bellman.equilibrium.mean_field import Flow
from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.bellman.nodes.splines import Stencil
from stackelberg_mfg.bellman.principal.policies import Policies


@dataclass(frozen=True)
class Contracts:
    """A payment has a weight for each of a finite game's `states`, or for a spline at each node of `mesh`.

    The splines are positive and sum to one, so bounds on the weights bound the payment. With a `rule`, the
    policy has no weights.
    """

    policies: Policies
    rule: Policy | None
    bounds: tuple[float, float]
    states: int
    mesh: Mesh | None = None
    participation: Participation | None = None

    @cached_property
    def _knots(self) -> Mesh | None:
        """The nodes, in the coordinates of their chart. So they see all that a payment does."""
        return self.mesh and Mesh(self.mesh.low, self.mesh.spacing, self.mesh.shape)

    @cached_property
    def _places(self) -> Tensor:
        """The state at which each of the payment's weights counts most."""
        if self.mesh is None or (knots := self._knots) is None:
            return torch.eye(self.states, dtype=torch.float64)
        corner = tuple((knots.states[0] - knots.cell_size).tolist())
        return self.mesh.chart.state(Mesh(corner, knots.spacing, tuple(n + 2 for n in knots.shape)).states)

    @property
    def low(self) -> Tensor:
        return self.joined(self.policies.low, self.bounds[0])

    @property
    def high(self) -> Tensor:
        return self.joined(self.policies.high, self.bounds[1])

    def joined(self, policy: Tensor, payment: Tensor | float) -> Tensor:
        own = policy.expand(self.policies.rows, 1, -1).flatten()[: 0 if self.rule else None]
        paid = torch.as_tensor(payment, dtype=torch.float64).expand(len(self._places))
        return torch.cat([own, paid])[None, None]

    def parts(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The weights of the policy, as `Policies` takes them, and those of the payment."""
        if self.rule:
            return self.policies.flat(torch.zeros_like(self.policies.low)), weights[0, 0]
        count = self.policies.rows * len(self.policies.low)
        return weights[0, 0, :count].view(self.policies.rows, 1, -1), weights[0, 0, count:]

    def near(self, policy: Tensor, payment: Callable[[Tensor], Tensor]) -> Tensor:
        """The weights of about this payment, within the bounds."""
        return self.joined(policy, payment(self._places).clamp(*self.bounds))

    def policy(self, weights: Tensor) -> Contract:
        own, paid = self.parts(weights)
        return Contract(
            self.rule or self.policies.policy(own), lambda x: self._read(paid, x), self.participation
        )

    def shares(self, weights: Tensor, flow: Flow, x: Tensor) -> Tensor:
        """As `Policies.shares`. The payment as a whole counts as much as the policy."""
        mass = flow.mass[-1, 0].abs()
        if self._knots is not None:
            stencil = self._stencil(x)
            spread = (stencil.weights() * mass).flatten()
            mass = mass.new_zeros(len(self._places)).index_add(0, stencil.index.flatten(), spread)
        mass = mass + 0.03 * mass.mean()
        own = torch.full_like(self.policies.low, 1 / self.policies.rows)
        return self.joined(own, mass / mass.sum())

    def _read(self, weights: Tensor, x: Tensor) -> Tensor:
        if self._knots is None:
            return x @ weights
        stencil = self._stencil(x)
        paid = (weights[stencil.index] * stencil.weights()).sum(0)
        # This clamp only removes rounding.
        return paid + (paid.clamp(*self.bounds) - paid).detach()

    def _stencil(self, x: Tensor) -> Stencil:
        """Beyond the knots the payment stays as it is."""
        assert self.mesh is not None
        assert self._knots is not None
        place = self.mesh.chart.coordinate(x).clamp(*self._knots.box)
        return Stencil(self._knots.shape, self._knots.position(place))
