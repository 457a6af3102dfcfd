"""The kind and the size of a strategy's networks."""

from dataclasses import dataclass

import torch
from torch import Tensor

from stackelberg_mfg.engine.dynamics import Dynamics
from stackelberg_mfg.equations.bounds import inside
from stackelberg_mfg.networks import time_basis
from stackelberg_mfg.networks.encoders import Encoder
from stackelberg_mfg.networks.network import Network
from stackelberg_mfg.settings import Settings


@dataclass(frozen=True)
class Architecture:
    """`depth` asks for the paper's networks, trained in every layer; None, for fixed hidden layers.

    `spline_skip` adds a linear path to the paper's networks, and makes a policy of time alone a spline.
    `curvature` asks for Γ.
    """

    network: str
    policy_reads: str
    width: int
    knots: int
    depth: int | None = None
    spline_skip: bool = False
    curvature: bool = False

    @classmethod
    def of(cls, settings: Settings) -> "Architecture":
        shape = settings.network, settings.policy, settings.width or 1, settings.knots
        if settings.solver != "penalty":
            return cls(*shape)
        return cls(*shape, settings.depth, settings.gauss_newton, settings.penalty_curvature)


def neutral_policy(
    dynamics: Dynamics, basis: Tensor, terminal_policy: bool, encoder: Encoder | None = None, rows: int = 1
) -> Network:
    """A policy that starts in the middle of its bounds. `basis` is for the dates before T."""
    basis = time_basis.with_own_end(basis) if terminal_policy else torch.cat([basis, basis[-1:]])
    outputs = dynamics.game.policy_dim
    network = Network(basis, outputs, encoder, rows=rows)
    start = inside(dynamics.policy_bounds, dynamics.like.new_zeros(outputs))
    network.weight.data[:, : 1 if encoder else None] = start.cpu()
    return network
