"""Fixed features for agents of several types."""

import torch
from torch import Tensor

from stackelberg_mfg.networks.encoders import Average, Encode, FixedEncoder


class TypedEncoder(FixedEncoder):
    """Each type has its own copy of the features, and so its own last layer, and its own mean and spread.

    The input in the row `label` is the type's number. The first copy of the constant and of the skip path is
    every type's, and the further ones are what a type adds to it.
    """

    def __init__(
        self,
        unit: Tensor,
        width: int,
        dates: int,
        generator: torch.Generator,
        recurrent: bool,
        squares: bool,
        bounded: bool,
        label: int,
        types: int,
    ) -> None:
        self.label, self.types = label, types
        super().__init__(
            self._unlabelled(unit[:, None])[:, 0], width, dates, generator, recurrent, squares, bounded
        )
        # The features of each copy of the constant and the skip path.
        self.plain = self.features - self.hidden
        self.inputs, self.features, self.hidden = len(unit), types * self.features, types * self.hidden
        self.centre, self.inverse_spread, self.origin = (
            table.repeat_interleave(types, -1) for table in (self.centre, self.inverse_spread, self.origin)
        )

    def statistics(self, inputs: Tensor, average: Average) -> tuple[Tensor, Tensor]:
        """With a column for each type."""
        inputs, membership = self._unlabelled(inputs), self._membership(inputs)
        centre = _means(inputs, membership, average)
        return centre, _means((inputs - centre @ membership) ** 2, membership, average)

    def begin(self, average: Average) -> Encode:
        remember = self.memory.begin() if self.memory else None
        per_unit, anchored = 1 / self.unit, bool(self.anchored)

        def encode(date: int, inputs: Tensor) -> Tensor:
            inputs, membership = self._unlabelled(inputs), self._membership(inputs)
            centre = self.centre[date] if self.pinned else _means(inputs, membership, average)
            deviation, inverse_spread = inputs - centre @ membership, self.inverse_spread[date] @ membership
            if self.bounded:
                reach = 3 / inverse_spread[:, -1:]
                deviation = torch.cat([deviation[:, :-1], (deviation[:, -1:] / reach).tanh() * reach], 1)
            skip = (inputs - self.origin @ membership if anchored else deviation) * per_unit
            plain = torch.cat([torch.ones_like(skip[:, :1]), skip, *[skip * skip] * self.squares], 1)
            standard = deviation * inverse_spread
            hidden = (self.slope @ standard + self.offset).tanh_()
            hidden = torch.cat([hidden, remember(standard)], 1) if remember else hidden
            return torch.cat([plain, _crossed(membership[:, 1:], plain), _crossed(membership, hidden)], 1)

        return encode

    def _unlabelled(self, inputs: Tensor) -> Tensor:
        before, after = inputs[..., : self.label, :], inputs[..., self.label + 1 :, :]
        return torch.cat([before, after], -2) if after.numel() else before

    def _membership(self, inputs: Tensor) -> Tensor:
        """Indicators, shaped (..., types, agents)."""
        labels = inputs.detach()[..., self.label, None, :].round().clamp(0, self.types - 1)
        return (labels == torch.arange(self.types, device=inputs.device)[:, None]).to(inputs)


def _crossed(membership: Tensor, features: Tensor) -> Tensor:
    return (membership[:, :, None] * features[:, None]).flatten(1, 2)


def _means(values: Tensor, membership: Tensor, average: Average) -> Tensor:
    """From (..., populations, inputs, agents) to (..., 1, inputs, types)."""
    totals = average((values[..., None, :] * membership[..., None, :, :]).flatten(-3, -2))
    return totals[..., 0].unflatten(-1, (values.shape[-2], -1)) / average(membership).mT.clamp_min(1e-12)
