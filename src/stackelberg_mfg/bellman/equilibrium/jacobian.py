"""The sparse Jacobian of a finite game's equilibrium conditions. It is block-banded in time."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from stackelberg_mfg.bellman.agent.policy_iteration import derivatives, gradients, hamiltonian_slope
from stackelberg_mfg.bellman.equilibrium.conditions import Conditions, Point


class _Entries:
    def __init__(self, size: int) -> None:
        self.size, self.parts = size, [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]

    def add(self, rows: Tensor, columns: Tensor, values: Tensor | float) -> None:
        """They broadcast together. A negative column stands for a constant."""
        parts = np.broadcast_arrays(rows.numpy(), columns.numpy(), np.asarray(values))
        kept = (parts[2] != 0) & (parts[1] >= 0)
        self.parts.append((parts[0][kept], parts[1][kept], parts[2][kept]))

    def matrix(self) -> sparse.csc_array:
        rows, columns, values = map(np.concatenate, zip(*self.parts, strict=True))
        return sparse.csc_array((np.nan_to_num(values, False, 0, 0, 0), (rows, columns)), (self.size,) * 2)


class Jacobian:
    """In two parts: for agents who face a frozen population, and through the population."""

    def __init__(self, system: Conditions) -> None:
        self.system, self.chain, self.index = system, system.chain, system.index
        self._mass = torch.cat([-torch.ones_like(self.index.mass[:1]), self.index.mass])
        # Until shown otherwise, each state's equations are taken to read its own share alone.
        self._local = True
        self._free = system.free[:, None] if system.free.ndim else system.free

    @torch.enable_grad()
    def own(self, point: Point) -> sparse.csc_array:
        index, chain, unit = self.index, self.chain, self.system.unit
        entries, flow, motion = _Entries(len(point.vector)), point.flow, point.motion.detach()
        origins, destinations, pi = chain.origins, chain.destinations, flow.probabilities
        before, ahead = self._mass[:-1], index.values[1:]

        entries.add(index.mass, index.mass, 1.0)
        entries.add(index.mass, before, -1.0)
        self._flux(entries, before[..., origins], (pi[..., origins] * motion).sum(1, keepdim=True))
        choosing = (flow.mass[:-1] * point.probability_slope)[..., origins]
        self._flux(entries, index.choices[..., origins], choosing * motion)
        entries.add(index.values[:-1], index.choices, point.probability_slope)
        entries.add(index.values[-1], index.values[-1], 1.0)
        entries.add(index.choices, index.choices, 1 - point.probability_slope)
        entries.add(index.choices, index.values[:-1], -1.0)
        entries.add(index.choices, ahead, 1 - chain.by_node(motion))
        entries.add(index.choices[..., origins], ahead[..., destinations], motion)
        if index.others.numel():
            entries.add(index.others, index.others, 1.0)
            shares = point.probability_slope[..., None] * flow.controls / unit
            entries.add(index.others, index.choices[..., None], -shares)
        if not self.system.continuous:
            return entries.matrix()

        scale, rate = self.system.scale, point.control_slope * unit
        p = (chain.rise(point.values[1:]) * scale).expand_as(motion)
        slope, hessian, columns = derivatives(point.cost, point.motion, point.own, p)
        moves, jumpers = torch.stack(columns, -1), index.controls[..., origins, :]
        for component, own in enumerate((moves * rate[..., origins, :]).unbind(-1)):
            self._flux(entries, jumpers[..., component], flow.occupation[..., origins] * own)
        entries.add(index.choices[..., None], index.controls, slope * rate / scale)
        hessian = unit[:, None] * hessian * rate[..., None, :] / scale
        moves = moves * self.system.free.expand_as(rate)[..., origins, :]
        entries.add(index.controls[..., None], index.controls[..., None, :], hessian)
        entries.add(index.controls, index.controls, 1 - (1 - point.tau) * point.control_slope)
        entries.add(jumpers, ahead[..., destinations, None], moves * unit)
        entries.add(jumpers, ahead[..., origins, None], -moves * unit)
        if index.others.numel():
            entries.add(index.others, index.controls, -pi[..., None] * point.control_slope)
        return entries.matrix()

    def interaction(self, point: Point) -> sparse.csc_array:
        entries, nodes = _Entries(len(point.vector)), len(self.chain.x)
        if self._local and not self.index.others.numel() and nodes > 6:
            weights = torch.linspace(1, 2, nodes, dtype=torch.float64).sqrt()
            changes = self._changes(point, torch.stack([torch.ones_like(weights), weights]))
            owners = weights, weights[self.chain.origins], weights[:, None], weights
            self._local = all(
                torch.allclose(change[:, 0] * owner, change[:, 1], 1e-9, 0, equal_nan=True)
                for change, owner in zip(changes, owners, strict=True)
            )
            if self._local:
                self._add(entries, point, [change[:, :1] for change in changes], self._mass[:, None])
                return entries.matrix()
        others = self.index.others.flatten(1)
        columns = torch.cat([self._mass[:, 0], torch.cat([others, -torch.ones_like(others[:1])])], 1)
        changes = self._changes(point, torch.eye(columns.shape[1], dtype=torch.float64))
        self._add(entries, point, changes, columns[..., None, None].expand(-1, -1, 1, nodes))
        return entries.matrix()

    def _add(self, entries: _Entries, point: Point, changes: list[Tensor], columns: Tensor) -> None:
        """`columns` (dates + 1, directions, 1, nodes) names the unknown that has changed, for each row."""
        (cost, motion, slope, terminal), index, chain = changes, self.index, self.chain
        scale, running = self.system.scale, columns[:-1]
        q = cost / scale
        if motion.any():
            q = q + chain.by_node(motion * chain.rise(point.values[1:, None]))
            flux = (chain.like_motion(point.flow.occupation)[:, None] * motion).sum(2, keepdim=True)
            self._flux(entries, running[..., chain.origins], flux)
        entries.add(index.choices[:, None], running, q)
        entries.add(index.values[-1:, None], columns[-1:], -terminal / scale)
        if self.system.continuous:
            entries.add(
                index.controls[:, None], running[..., None], slope * self.system.unit / scale * self._free
            )

    def _flux(self, entries: _Entries, columns: Tensor, flux: Tensor) -> None:
        """A change of the mass that makes each jump."""
        mass = self.index.mass if flux.ndim == 3 else self.index.mass[:, None]
        entries.add(mass[..., self.chain.origins], columns, flux)
        entries.add(mass[..., self.chain.destinations], columns, -flux)

    @torch.enable_grad()
    def _changes(self, point: Point, directions: Tensor) -> list[Tensor]:
        """Of the cost, the motion, ∂Q/∂α and the terminal cost, on all dates, along each direction."""
        system, nodes, count = self.system, len(self.chain.x), len(directions)
        shift = directions.new_zeros(point.values.shape[0], *directions.shape, requires_grad=True)
        mass = point.flow.mass[:, None] + shift[:, :, None, :nodes]
        others = None
        if point.others.numel():
            others = (
                point.others[:, None] + shift[:-1, :, None, nodes:].unflatten(-1, (nodes, -1)) * system.unit
            )
        facing, own = system.problem.against(mass, others, system.policy), point.own.detach()[:, None]
        if system.continuous:
            own = own.expand(-1, count, -1, -1, -1).requires_grad_()
        cost, motion = facing.stage(own, copies=count)
        slope = cost.new_zeros(1, 2, 1, nodes, 1)
        if system.continuous:
            p = (self.chain.rise(point.values[1:, None]) * system.scale).expand_as(motion)
            slope = hamiltonian_slope(cost, motion, own, p)
        outputs = [cost, motion, slope, facing.terminal(axes=5)]
        # The transpose is linear in its argument, so its own transpose is the derivative.
        cotangents = [output.new_zeros(()).expand_as(output).requires_grad_() for output in outputs]
        pulled = gradients(outputs, [shift], cotangents, True)
        return gradients(pulled, cotangents, [directions.expand_as(shift)], False)
