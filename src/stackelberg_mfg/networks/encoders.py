"""Hidden layers. An encoder turns inputs (populations, inputs, agents) into (populations, features, agents).

Agents lie along the last axis because there are many of them and few features: that is what vectorises.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

Encode = Callable[[int, Tensor], Tensor]
Average = Callable[[Tensor], Tensor]
# Initial weights are drawn in single precision, so that a seed means the same in either.
_DRAWN = torch.float32


class Encoder(nn.Module):
    features: int
    # How many of the features, counted from the last, come from hidden units.
    hidden: int = 0

    def begin(self, average: Average) -> Encode:
        """A function to call on each date in turn. `average` takes a mean over all members."""
        raise NotImplementedError

    def statistics(self, inputs: Tensor, average: Average) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the members' inputs, for each date along the first axis."""
        centre = average(inputs)
        return centre, average((inputs - centre) ** 2)


class Memory(nn.Module):
    """An LSTM over an agent's path, whose cells start out remembering from a tenth to all of the horizon."""

    def __init__(self, inputs: int, width: int, dates: int, generator: torch.Generator) -> None:
        super().__init__()
        self.cell = nn.utils.skip_init(nn.LSTMCell, inputs, width, dtype=_DRAWN)
        lifetime = torch.logspace(-1, 0, width, dtype=_DRAWN) * dates
        with torch.no_grad():
            for weight in self.cell.parameters():
                weight.uniform_(-(width**-0.5), width**-0.5, generator=generator)
            self.cell.weight_ih.normal_(0, inputs**-0.5, generator=generator)
            self.cell.weight_ih[: 2 * width] *= 0.3
            self.cell.bias_hh[:width] = -lifetime.log()
            self.cell.bias_hh[width : 2 * width] = lifetime.log()

    def begin(self) -> Callable[[Tensor], Tensor]:
        state = None

        def remember(inputs: Tensor) -> Tensor:
            nonlocal state
            rows = inputs.mT.flatten(0, 1)
            # The cell's own default start does not work under vmap.
            state = self.cell(rows, state or (rows.new_zeros(len(rows), self.cell.hidden_size),) * 2)
            output: Tensor = state[0].unflatten(0, (len(inputs), -1)).mT
            return output

        return remember

    def forward(self, inputs: Tensor) -> Tensor:
        """The outputs along whole paths (dates, inputs, agents), in one fused call."""
        start = inputs.new_zeros(1, inputs.shape[-1], self.cell.hidden_size)
        weights = list(self.cell.parameters())
        return torch.lstm(inputs.mT, (start, start), weights, True, 1, 0.0, True, False, False)[0].mT


class FixedEncoder(Encoder):
    """A constant, a linear skip path and a fixed tanh layer, so that training is a linear regression.

    Inputs are measured from the population's own mean, so the features follow the agents wherever training
    takes them. Hidden units measure them in a spread, which `standardise` matches to the population's now and
    then. Once the mean is pinned too, the encoder is a function of its inputs alone.

    `squares` adds the squared inputs to the skip path: to a payment they are what a linear term is to z.
    `bounded` is for a last input that the output drives: it saturates, and its spread is at least its unit.
    """

    unit: Tensor
    slope: Tensor
    offset: Tensor
    centre: Tensor
    inverse_spread: Tensor
    origin: Tensor
    anchored: Tensor

    def __init__(
        self,
        unit: Tensor,
        width: int,
        dates: int,
        generator: torch.Generator,
        recurrent: bool,
        squares: bool = False,
        bounded: bool = False,
    ) -> None:
        super().__init__()
        inputs, self.squares, self.bounded = len(unit), squares, bounded
        self.inputs, self.hidden = inputs, width + recurrent * (width // 2 or 1)
        self.features = 1 + (1 + squares) * inputs + self.hidden
        self.register_buffer("unit", unit.reshape(1, -1, 1).clone())
        self.register_buffer("slope", _spread_directions(width, inputs, generator))
        self.register_buffer(
            "offset", torch.linspace(-1, 1, width + 2, dtype=_DRAWN)[1:-1, None] * (3 if inputs == 1 else 2)
        )
        self.register_buffer("centre", unit.new_zeros(dates, 1, inputs, 1), persistent=False)
        self.register_buffer("inverse_spread", (1 / self.unit).repeat(dates, 1, 1, 1))
        self.memory = (
            Memory(inputs, self.hidden - width, dates, generator).requires_grad_(False) if recurrent else None
        )
        self.register_buffer("origin", unit.new_zeros(1, inputs, 1))
        self.register_buffer("anchored", torch.tensor(False))
        self.pinned = False

    def misfit(self, variance: Tensor) -> float:
        """How far the spread in use is from that of these variances, as a logarithm of their ratio."""
        ratio = self._inverse_spread(variance) / self.inverse_spread
        return float(ratio.log().square().mean(0).max().sqrt())

    def standardise(self, variance: Tensor | None = None, centre: Tensor | None = None) -> None:
        """Adopt each date's variance, or pin its mean, or both."""
        if variance is not None:
            self.inverse_spread = self._inverse_spread(variance)
        if centre is not None:
            self.centre, self.pinned = centre, True

    def anchor(self, origin: Tensor | None) -> None:
        """Measure the skip path from a fixed origin, so that the output also answers moves of the mean."""
        self.anchored.fill_(origin is not None)
        self.origin = torch.zeros_like(self.origin) if origin is None else origin

    def _inverse_spread(self, variance: Tensor) -> Tensor:
        variance = variance + (self.unit / 10) ** 2
        if self.bounded:
            # Features that are steep in an input which their output drives make its paths chaotic.
            widest = 4 * variance[:, :, -1:].max() + self.unit[:, -1:] ** 2
            variance = torch.cat([variance[:, :, :-1], widest.expand_as(variance[:, :, -1:])], 2)
        return variance.rsqrt()

    def begin(self, average: Average) -> Encode:
        remember = self.memory.begin() if self.memory else None
        # tanh(u) = 2 sigmoid(2u) − 1, which is several times as fast on some processors.
        slopes, offsets = 2 * self.slope * self.inverse_spread.mT, 2 * self.offset
        per_unit, minus_one = 1 / self.unit, self.unit.new_tensor(-1)
        anchored = bool(self.anchored)
        ones: Tensor | None = None
        layers: tuple[Tensor, ...] = ()

        def encode(date: int, inputs: Tensor) -> Tensor:
            nonlocal ones, layers
            if ones is None:
                ones, layers = torch.ones_like(inputs[:, :1]), slopes.expand(-1, len(inputs), -1, -1).unbind()
            deviation = inputs - (self.centre[date] if self.pinned else average(inputs))
            if self.bounded:
                reach = 3 / self.inverse_spread[date, :, -1:]
                deviation = torch.cat([deviation[:, :-1], (deviation[:, -1:] / reach).tanh() * reach], 1)
            skip = (inputs - self.origin if anchored else deviation) * per_unit
            hidden = torch.add(minus_one, torch.baddbmm(offsets, layers[date], deviation).sigmoid_(), alpha=2)
            parts = [ones, skip, skip * skip, hidden] if self.squares else [ones, skip, hidden]
            return torch.cat(
                [*parts, remember(deviation * self.inverse_spread[date])] if remember else parts, 1
            )

        return encode


def _spread_directions(width: int, inputs: int, generator: torch.Generator) -> Tensor:
    """Unit vectors far apart from their neighbours in the list, which get the neighbouring offsets."""
    if inputs == 1:
        return torch.ones(width, 1, dtype=_DRAWN)
    if inputs == 2:
        angle = torch.arange(width, dtype=_DRAWN) * math.pi * (math.sqrt(5) - 1) / 2
        return torch.stack([angle.cos(), angle.sin()], 1)
    draws = (torch.randn(inputs, inputs, generator=generator, dtype=_DRAWN) for _ in range(0, width, inputs))
    return torch.cat([torch.linalg.qr(draw).Q for draw in draws])[:width]


class DeepEncoder(Encoder):
    """The paper's networks: tanh layers of time and the inputs, all trained.

    `per_step` gives each date layers of its own. `recurrent` adds an LSTM that reads time, the inputs and
    their increments, and a linear skip path.
    """

    origin: Tensor

    def __init__(
        self,
        origin: Tensor,
        width: int,
        depth: int,
        dates: int,
        generator: torch.Generator,
        per_step: bool,
        recurrent: bool,
    ) -> None:
        super().__init__()
        inputs = len(origin)
        self.register_buffer("origin", origin.reshape(1, -1, 1).clone())
        self.dates, self.per_step = dates, per_step
        self.features = 1 + width + recurrent * inputs
        self.memory = Memory(1 + 2 * inputs, width, dates, generator) if recurrent else None
        sizes = [1 + inputs + recurrent * width] + [width] * depth

        def layers(fan_in: int, columns: int) -> nn.Parameter:
            start = torch.empty(1, width, columns, dtype=_DRAWN)
            start.uniform_(-(fan_in**-0.5), fan_in**-0.5, generator=generator)
            return nn.Parameter(start.repeat(dates if per_step else 1, 1, 1))

        self.weights = nn.ParameterList(layers(size, size) for size in sizes[:-1])
        self.biases = nn.ParameterList(layers(size, 1) for size in sizes[:-1])

    def forward(self, path: Tensor) -> Tensor:
        """One agent's features (dates, features), from her inputs (dates, inputs)."""
        encode = self.begin(torch.clone)
        if self.memory is None and not self.per_step:
            return encode(torch.arange(len(path)).to(path), path.T[None])[0].T
        return torch.cat([encode(date, row[None, :, None]) for date, row in enumerate(path)])[..., 0]

    def begin(self, average: Average) -> Callable[[int | Tensor, Tensor], Tensor]:
        remember = self.memory.begin() if self.memory else None
        layers = [(w.unbind(), b.unbind()) for w, b in zip(self.weights, self.biases, strict=True)]
        previous: Tensor | None = None

        def encode(date: int | Tensor, inputs: Tensor) -> Tensor:
            nonlocal previous
            ones = inputs.new_ones(len(inputs), 1, inputs.shape[-1])
            inputs = inputs - self.origin
            hidden = torch.cat([ones * (2 * date / self.dates - 1), inputs], 1)
            if remember:
                increment = (inputs - (inputs if previous is None else previous)) * self.dates**0.5
                hidden, previous = torch.cat([hidden, remember(torch.cat([hidden, increment], 1))], 1), inputs
            own = date if self.per_step else 0
            for weights, biases in layers:
                hidden = torch.baddbmm(biases[own], weights[own].expand(len(inputs), -1, -1), hidden).tanh_()
            return torch.cat([ones, inputs, hidden] if remember else [ones, hidden], 1)

        return encode
