"""A trained network, read on another time grid. It is frozen, and serves as the base of a correction."""

import copy

import torch
from torch import Tensor

from stackelberg_mfg.networks import time_basis
from stackelberg_mfg.networks.encoders import Average, Encode, Encoder
from stackelberg_mfg.networks.network import ForwardPass, Network


class _Output(Encoder):
    """Its features are another network's outputs, on that network's `dates`."""

    def __init__(self, network: Network, dates: list[int]) -> None:
        super().__init__()
        self.network, self.dates, self.features = network, dates, network.weight.shape[2]

    def begin(self, average: Average) -> Encode:
        forward: ForwardPass | None = None

        def encode(date: int, inputs: Tensor) -> Tensor:
            nonlocal forward
            forward = forward or ForwardPass(self.network, len(inputs), average)
            return forward(self.dates[date], inputs).mT

        return encode


def nearest_rows(rows: int, steps: int, new_steps: int) -> list[int]:
    """The rows for the new steps, of a table with one row, or with one a step and perhaps one for T."""
    if rows < steps:
        return list(range(rows))
    return [int((step + 0.5) * steps / new_steps) for step in range(new_steps)] + [steps] * (rows - steps)


def as_table(values: Tensor) -> Network:
    """From (dates, rows, outputs)."""
    table = Network(time_basis.per_step(len(values)), values.shape[2], rows=values.shape[1]).to(values)
    table.weight = torch.nn.Parameter(values.detach(), requires_grad=False)
    return table


def replayed(network: Network, steps: int, new_steps: int) -> Network:
    rows = nearest_rows(len(network.basis), steps, new_steps)
    if network.encoder is None:
        return as_table(network.table()[rows])
    outputs = network.weight.shape[2]
    replay = Network(time_basis.constant(len(rows)), outputs, _Output(copy.deepcopy(network), rows))
    replay.weight.data[0] = torch.eye(outputs)
    return replay.to(network.weight).requires_grad_(False)
