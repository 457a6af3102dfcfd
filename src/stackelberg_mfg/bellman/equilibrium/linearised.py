"""The derivative of the map from a population to the flow of those who answer it best."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.control_problem import ControlProblem, Policy
from stackelberg_mfg.bellman.agent.passes import backward, forward
from stackelberg_mfg.bellman.agent.policy_iteration import Response, gradients, hamiltonian_slope, times
from stackelberg_mfg.bellman.equilibrium.mean_field import Flow, MeanFieldProblem
from stackelberg_mfg.bellman.nodes.space import Array, Transition, linear

# About as far as a law moves, in its Euclidean norm, when a price or the mean control moves by its unit.
_UNIT_WEIGHT = 0.1


class Crowds:
    """What agents read of a flow, as one vector: its law after date 0, and perhaps controls and prices.

    The mean control is a product of the law and the controls, so a Newton step in those two would miss it.
    Where no bound is in the way it has entries of its own, and the controls are shifted to agree with them.
    """

    def __init__(self, problem: MeanFieldProblem, flow: Flow) -> None:
        self.problem, self._first = problem, problem.space.initial[None, None]
        # Controls count where there is mass, so that both parts of the vector are of like size.
        self._weight = (flow.mass[:-1, ..., None].abs() + 0.01 / len(problem.space.x)) / problem.controls.unit
        self._mean_weight = _UNIT_WEIGHT / problem.controls.unit
        bounded = problem.controls.low.isfinite() | problem.controls.high.isfinite()
        self._shifts = ~bounded & (problem.space.actions is None)
        self._price_weight = _UNIT_WEIGHT / problem.market.unit if problem.market else 1.0

    def in_game(self, problem: MeanFieldProblem) -> "Crowds":
        """The same vectors, for another game on the same nodes."""
        other = copy.copy(self)
        other.problem, other._first = problem, problem.space.initial[None, None]
        return other

    def pack(self, flow: Flow) -> Tensor:
        controls, prices = [], []
        if self.problem.reads_controls:
            alpha = flow.mean_controls
            mean = _mean(flow.mass, alpha) * self._mean_weight * self._shifts
            controls = [(alpha * self._weight).flatten(), mean.flatten()]
        if market := self.problem.market:
            price = market.usual_price if flow.price is None else flow.price
            prices = [(price * self._price_weight).flatten()]
        return torch.cat([flow.mass[1:].flatten(), *controls, *prices])

    def unpack(self, vector: Tensor) -> tuple[Tensor, Tensor | None]:
        count = self.problem.dates * self._first.numel()
        mass = torch.cat([self._first, vector[:count].view(self.problem.dates, 1, -1)])
        if not self.problem.reads_controls:
            return mass, None
        end = count + self._weight.numel()
        alpha = vector[count:end].view_as(self._weight) / self._weight
        actual = _mean(mass, alpha)
        wanted = vector[end : end + actual.numel()].view_as(actual) / self._mean_weight
        return mass, alpha + (wanted - actual) * self._shifts

    def price(self, vector: Tensor) -> Tensor | None:
        if (market := self.problem.market) is None:
            return None
        return vector[-market.usual_price.numel() :].view_as(market.usual_price) / self._price_weight

    def facing(self, vector: Tensor, policy: Policy) -> ControlProblem:
        return self.problem.against(*self.unpack(vector), policy, self.price(vector))


class Linearised:
    """`flow` answers `crowd` through `response`. `temperature` is that at which its choices are mixed.

    The image of a price is `next_price`, at which the market would clear if agents kept their costates.
    """

    @torch.enable_grad()
    def __init__(
        self,
        crowds: Crowds,
        crowd: Tensor,
        policy: Policy,
        response: Response,
        flow: Flow,
        temperature: Tensor,
    ) -> None:
        self.crowd = crowd.detach().requires_grad_()
        price, step, pi = crowds.price(self.crowd), response.step, flow.probabilities
        problem = crowds.problem.against(*crowds.unpack(self.crowd), policy, price)
        own = response.controls.detach().requires_grad_()
        (cost, motion), terminal = problem.stage(own), problem.terminal()
        # Risk-sensitive agents weigh a change of the values by another law than the one that moves them.
        ahead, moved = response.values[1:], _change(motion)
        weighed, law = step.tilted(ahead), step.true_law

        # By the envelope theorem the values change as if the controls stayed.
        p = step.costate(ahead)
        d_q = _change(cost) + problem.space.by_node(p * moved)
        d_costs = torch.cat([(pi * d_q).sum(1, keepdim=True), _change(terminal)])
        d_values = linear(d_costs, partial(_values_from, weighed, pi), partial(forward, weighed, pi))[1:]
        p = p + linear(d_values, weighed.costate, weighed.displace)
        if (curvature := step.curvature(ahead)) is not None:
            p = p + times(curvature, moved)
        d_alpha = -times(response.gain, _change(hamiltonian_slope(cost, motion, own, p)))
        for slope, component in zip(response.motion_slopes, d_alpha.unbind(-1), strict=True):
            moved = moved + slope * problem.space.like_motion(component)
        arrivals = linear(problem.space.like_motion(flow.occupation) * moved, law.displace, law.costate)

        d_pi = torch.zeros_like(pi)
        if pi.shape[1] > 1:
            d_q = d_q + linear(d_values, weighed.expect, partial(_carry, weighed))
            d_pi = -pi * (d_q - (pi * d_q).sum(1, keepdim=True)) / temperature
            arrivals = arrivals + linear(flow.mass[:-1] * d_pi, partial(_carry, law), law.expect)
        arrivals = torch.cat([torch.zeros_like(arrivals[:1]), arrivals])
        d_mass = linear(arrivals, partial(forward, law, pi), partial(_values_from, law, pi))
        self.flow = Flow(flow.mass + d_mass, flow.controls + d_alpha, pi + d_pi, price)

        self.next_price = None
        if (market := crowds.problem.market) and price is not None:
            slope = hamiltonian_slope(cost, motion, own, step.costate(ahead))
            myopic = replace(flow, controls=flow.controls - times(response.gain, _change(slope)))
            self.excess, myopic_excess = (
                crowds.problem.excess_demand(one, problem) for one in (self.flow, myopic)
            )
            self.inverse_slopes, self.demand_slope = market.inverse_slopes(myopic_excess, price)
            self.next_price = price - times(self.inverse_slopes, self.excess)
        self.image = crowds.pack(replace(self.flow, price=self.next_price))

    def apply(self, vector: Array) -> Array:
        return self._forward_mode(torch.from_numpy(np.ascontiguousarray(vector))).numpy()

    def transpose(self, vector: Array) -> Array:
        cotangent = torch.from_numpy(np.ascontiguousarray(vector))
        return gradients([self.image], [self.crowd], [cotangent], False)[0].numpy()

    @cached_property
    def _forward_mode(self) -> Callable[[Tensor], Tensor]:
        """The transpose is linear in its argument, so its own transpose is the derivative."""
        with torch.enable_grad():
            cotangent = torch.zeros_like(self.image, requires_grad=True)
            pulled = gradients([self.image], [self.crowd], [cotangent], True)
        return lambda vector: gradients(pulled, [cotangent], [vector], False)[0]


def _mean(mass: Tensor, controls: Tensor) -> Tensor:
    return (mass[:-1, ..., None] * controls).sum(2, keepdim=True)


def _change(tensor: Tensor) -> Tensor:
    """Zero, with the tensor's derivatives."""
    return tensor - tensor.detach()


def _values_from(step: Transition, probabilities: Tensor, costs: Tensor) -> Tensor:
    return backward(step, costs[:-1], costs[-1, 0], probabilities)


def _carry(step: Transition, mass: Tensor) -> Tensor:
    return torch.from_numpy(np.stack([step.carry_on(*row) for row in enumerate(mass.numpy())]))[:, None]
