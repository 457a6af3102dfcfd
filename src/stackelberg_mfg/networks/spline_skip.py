"""A linear path around an encoder's hidden layers, with weights that are splines in time."""

import torch
from torch import Tensor

from stackelberg_mfg.networks.encoders import Average, DeepEncoder, Encode, Encoder


class SplineSkip(Encoder):
    """Adds the features (1, inputs) ⊗ basis[date], and with `squares` the squared inputs too.

    A large ν magnifies whatever a network cannot represent. With this path a few hidden units suffice.
    """

    basis: Tensor
    origin: Tensor
    unit: Tensor

    def __init__(
        self, layers: DeepEncoder, basis: Tensor, origin: Tensor, unit: Tensor, squares: bool
    ) -> None:
        super().__init__()
        self.layers, self.squares = layers, squares
        self.features = layers.features + basis.shape[1] * (1 + (1 + squares) * len(unit))
        # How many of the features, counted from the first, are the layers' own and the plain splines.
        self.leading = layers.features + basis.shape[1]
        self.register_buffer("basis", basis[..., None], persistent=False)
        self.register_buffer("origin", origin.reshape(1, -1, 1).clone())
        self.register_buffer("unit", unit.reshape(1, -1, 1).clone())

    def begin(self, average: Average) -> Encode:
        through_layers = self.layers.begin(average)

        def encode(date: int, inputs: Tensor) -> Tensor:
            x = (inputs - self.origin) / self.unit
            terms = torch.cat([torch.ones_like(x[:, :1]), x, *([x * x] if self.squares else [])], 1)
            skip = (self.basis[date] * terms[:, :, None]).flatten(1, 2)
            return torch.cat([through_layers(date, inputs), skip], 1)

        return encode
