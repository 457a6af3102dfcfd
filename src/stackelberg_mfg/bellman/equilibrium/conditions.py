"""The conditions of a finite game's equilibrium as one system, regularised by a temperature τ.

With Q a choice's cost to go, π its probability and α its control:

    m[n+1] = Pᵀ m[n]        Q − V + τ log π = 0,  Σπ = 1        ∂Q/∂α + τ (α − centre) = 0, within the bounds

π and α are smooth projections of free unknowns (Robinson's normal map). So the system stays well conditioned
as τ vanishes, even where agents are indifferent and mix.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from scipy.special import wrightomega
from torch import Tensor

from stackelberg_mfg.bellman.agent.control_problem import ControlProblem, Policy
from stackelberg_mfg.bellman.agent.policy_iteration import hamiltonian_slope
from stackelberg_mfg.bellman.equilibrium.mean_field import Flow, MeanFieldProblem
from stackelberg_mfg.bellman.nodes.chain import Chain


class Unknowns(NamedTuple):
    """Each pairs with the equation of the same shape. `others` holds the controls that μ shows."""

    mass: Tensor
    values: Tensor
    choices: Tensor
    controls: Tensor
    others: Tensor


@dataclass(frozen=True)
class Point:
    """The system at one vector of unknowns. The slopes are those of π and α in their unknowns."""

    vector: Tensor
    tau: float
    flow: Flow
    values: Tensor
    others: Tensor
    probability_slope: Tensor
    control_slope: Tensor
    own: Tensor
    cost: Tensor
    motion: Tensor
    residual: Tensor

    @property
    def error(self) -> float:
        error = float(self.residual.detach().norm())
        return error if math.isfinite(error) else math.inf


class Conditions:
    """Values are counted in `scale`, the usual difference between the costs of two choices.

    Choices that are `held` keep the start's controls, and only their probabilities move.
    """

    def __init__(
        self, problem: MeanFieldProblem, policy: Policy, start: Flow, held: Tensor | None = None
    ) -> None:
        assert isinstance(problem.space, Chain)
        self.problem, self.chain, self.policy = problem, problem.space, policy
        self.centre = problem.controls.neutral if held is None else start.controls
        self.free = start.controls.new_ones(()) if held is None else (~held[..., None]).double()
        self.continuous, self.unit = self.chain.actions is None, problem.controls.unit
        dates, choices, nodes, d = start.controls.shape
        shapes = [
            (dates, 1, nodes),
            (dates + 1, 1, nodes),
            (dates, choices, nodes),
            (dates, choices, nodes, d * self.continuous),
            (dates, 1, nodes, d * problem.reads_controls),
        ]
        self._shapes, self._lengths = shapes, [math.prod(shape) for shape in shapes]
        self.index = self.split(torch.arange(sum(self._lengths)))

        values, facing = problem.values(start, policy), problem.facing(start, policy)
        cost, motion = facing.stage(problem.controls.typical[None])
        q = (cost + self.chain.estimate(motion, values[1:])).nan_to_num(0, 0, 0)
        spreads = [q.amax(1) - q.amin(1), values.amax(-1) - values.amin(-1), values.abs()]
        self.scale = (
            max(float(spreads[0].mean()), 1e-2 * float(spreads[1].mean()), 0.1 * problem.crowd_effect)
            or float(spreads[2].max())
            or 1.0
        )
        self.rounding = 1e-15 * float(values.abs().max()) / self.scale * math.sqrt(sum(self._lengths))

    def split(self, vector: Tensor) -> Unknowns:
        parts = vector.split(self._lengths)
        return Unknowns(*(part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)))

    def facing(self, flow: Flow, others: Tensor, policy: Policy | None = None) -> ControlProblem:
        return self.problem.against(flow.mass, others if others.numel() else None, policy or self.policy)

    def vector_of(self, flow: Flow, tau: float) -> Tensor:
        """Unknowns that give this flow. A choice that is at a bound starts as far beyond it as it presses."""
        values, pi = self.problem.values(flow, self.policy) / self.scale, flow.probabilities
        with torch.enable_grad():
            own = self.problem.own_controls(flow).detach().requires_grad_(self.continuous)
            cost, motion = self.problem.facing(flow, self.policy).stage(own)
            controls = flow.controls[..., :0]
            if self.continuous:
                p = self.chain.rise(values[1:] * self.scale).expand_as(motion)
                slope = hamiltonian_slope(cost, motion, own, p, graph=False).nan_to_num(0, 0, 0)
                pushed = flow.controls - slope * self.unit**2 / self.scale
                held = (self.problem.controls.clamp(pushed) - flow.controls).abs() < 1e-6 * self.unit
                controls = torch.where(held & (self.free > 0), pushed, flow.controls) / self.unit
        excess = cost.detach() / self.scale + self.chain.estimate(motion.detach(), values[1:]) - values[:-1]
        choices = pi + self._temperature(tau) * pi.clamp_min(1e-300).log()
        choices = torch.where(pi > 1e-6, choices, pi - excess.clamp_min(0))
        others = (flow.mean_controls / self.unit)[..., : self._shapes[4][-1]]
        return torch.cat([part.flatten() for part in (flow.mass[1:], values, choices, controls, others)])

    def moved(self, vector: Tensor, step: Tensor) -> Tensor:
        """A step that leaves every share positive, as a cost may take its logarithm."""
        moved, count = vector + step, self._lengths[0]
        moved[:count] = moved[:count].maximum(vector[:count] / 100)
        return moved

    @torch.enable_grad()
    def at(self, vector: Tensor, tau: float, policy: Policy | None = None) -> Point:
        """With a `policy`, the residual is differentiable in what that is made from."""
        z, chain, temperature = self.split(vector), self.chain, self._temperature(tau)
        pi = temperature * torch.from_numpy(
            wrightomega((z.choices / temperature - temperature.log()).numpy())
        )
        alpha, control_slope = self._controls(z.controls, tau)
        flow = Flow(torch.cat([chain.initial[None, None], z.mass]), alpha, pi)
        others = z.others * self.unit[: z.others.shape[-1]]
        facing = self.facing(flow, others, policy)
        own = self.problem.own_controls(flow).detach().requires_grad_(self.continuous)
        (cost, motion), ahead = facing.stage(own), z.values[1:]

        flux = (chain.like_motion(flow.occupation) * motion).sum(1, keepdim=True)
        q = cost / self.scale + chain.estimate(motion, ahead)
        stationarity = z.controls
        if self.continuous:
            p = (chain.rise(ahead) * self.scale).expand_as(motion)
            slope = hamiltonian_slope(cost, motion, own, p, graph=policy is not None) * self.unit / self.scale
            stationarity = slope + z.controls + (tau * (alpha - self.centre) - alpha) / self.unit
            stationarity = torch.where(self.free > 0, stationarity, z.controls - self.centre / self.unit)
        residual = Unknowns(
            mass=z.mass - flow.mass[:-1] - chain.net_inflow(flux),
            values=torch.cat([pi.sum(1, keepdim=True) - 1, z.values[-1:] - facing.terminal() / self.scale]),
            choices=q - z.values[:-1] + z.choices - pi,
            controls=stationarity,
            others=z.others - (flow.mean_controls / self.unit)[..., : z.others.shape[-1]],
        )
        flat = torch.cat([part.flatten() for part in residual])
        slopes = pi / (pi + temperature), control_slope
        return Point(vector, tau, flow, z.values, others, *slopes, own, cost, motion, flat)

    def _temperature(self, tau: float) -> Tensor:
        return tau + self.problem.entropy / self.scale

    def _controls(self, free: Tensor, tau: float) -> tuple[Tensor, Tensor]:
        """A clamp, rounded off over a width of τ, and its slope."""
        if self.chain.actions is not None:
            return self.chain.actions.expand(*free.shape[:-1], -1), free
        controls = self.problem.controls
        alpha, slope = controls.clamp(free * self.unit), torch.ones_like(free)
        for sign, end in ((1, controls.low), (-1, controls.high)):
            inside = (sign * (free - end / self.unit)).clamp_max(1e100)
            root = (inside**2 + tau**2).sqrt()
            alpha = alpha + sign * self.unit * tau**2 / (2 * (root + inside.abs()))
            slope = slope - (1 - inside / root) / 2
        return torch.where(self.free > 0, alpha, self.centre), slope * self.free
