"""Hidden layers that a network grows where its fixed features are not enough."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from stackelberg_mfg.networks.encoders import Memory

_WIDTH = 32
_MEMORY_WIDTH = 12
# A direction is dimmed below about this share of the main one's mean square.
_FAINT = 0.03
_DRAWN = torch.float32


class LearnedLayers(nn.Module):
    """Two tanh layers of time and the inputs, and an output of their own, which the last layer corrects.

    The layers also read the inputs' mean square, and the output has a term in which they scale the inputs.
    With many inputs, no few tanh units could stand in for either. `recurrent` adds an LSTM over the path.
    Inputs are measured from a fixed origin, as a kink stays where it is when the population moves.
    """

    width = _WIDTH
    origin: Tensor
    spread: Tensor
    usual_radius: Tensor
    size: Tensor
    bends: Tensor
    clock: Tensor

    def __init__(self, inputs: int, outputs: int, dates: int, recurrent: bool, seed: int = 0) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(seed)
        self.register_buffer("origin", torch.zeros(inputs, 1, dtype=_DRAWN))
        self.register_buffer("spread", torch.ones(inputs, 1, dtype=_DRAWN))
        self.register_buffer("usual_radius", torch.zeros(dates, 1, 1, 1, dtype=_DRAWN))
        # The scale of the output. While it is zero, the layers only give features.
        self.register_buffer("size", torch.zeros((), dtype=_DRAWN))
        # The two directions in which the output is farthest from linear.
        self.register_buffer("bends", torch.eye(outputs, dtype=_DRAWN)[:, :2].clone())
        # Noise smooths a terminal kink over a width that grows as the root of the time left.
        left = torch.arange(dates, 0, -1, dtype=_DRAWN) / dates
        clock = torch.stack([torch.ones_like(left), 3 * (0.5 - left), 4 * (0.7 - left.sqrt())], 1)
        self.register_buffer("clock", clock[:, None, :, None], persistent=False)
        self.memory = Memory(inputs, _MEMORY_WIDTH, dates, generator) if recurrent else None

        def layer(rows: int, columns: int, scale: float) -> nn.Parameter:
            return nn.Parameter(scale * torch.randn(rows, columns, generator=generator, dtype=_DRAWN))

        read = inputs + 1 + recurrent * _MEMORY_WIDTH
        self.first = layer(_WIDTH, 3 + read, 0.5)
        self.second = layer(_WIDTH, 3 + _WIDTH, _WIDTH**-0.5)
        self.head = layer(outputs + 1, _WIDTH, 0.0)

    def standardise(self, inputs: Tensor) -> None:
        """Adopt the origin and the scale of these inputs, shaped (dates, inputs, agents)."""
        spread, origin = (part[:, None] for part in torch.std_mean(inputs, (0, 2)))
        self.origin, self.spread = origin, torch.where(spread > 1e-5 * origin.abs(), spread, 1 + origin.abs())
        self.usual_radius = _radius((inputs - origin) / self.spread).mean(-1, keepdim=True)[:, None]

    def focus(self, unexplained: Tensor) -> tuple[Tensor, Tensor]:
        """A lens and free weights, whose product becomes the first layer. Training should move the second.

        A value varies only along directions that its gradient takes. So the lens dims those in which the
        part of p to be learned, shaped (dates, m, agents), is small: weight on them is only noise.
        """
        inputs, m = len(self.origin), unexplained.shape[1]
        slopes = unexplained * self.spread[:m]
        squares, axes = torch.linalg.eigh((slopes @ slopes.mT).sum(0).double().nan_to_num(0, 0, 0))
        shares = (squares / (squares[-1] + 1e-300)).clamp_min(0).to(slopes)
        clear, axes = (1 + _FAINT) * shares / (shares + _FAINT), axes.to(slopes)
        lens, undo = (torch.eye(self.first.shape[1]).to(slopes) for _ in range(2))
        lens[3 : 3 + m, 3 : 3 + m] = axes * clear.sqrt() @ axes.T
        if self.size:
            undo[3 : 3 + m, 3 : 3 + m] = axes / clear.sqrt().clamp_min(0.5) @ axes.T
        else:
            undo[3 : 3 + inputs] *= min(1.4, 2.5 * (float(clear.sum()) + inputs - m) ** -0.75)
        free = self.first.detach() @ undo
        self.first.data = free @ lens
        return lens, free

    def begin(self) -> Callable[[int, Tensor], tuple[Tensor, Tensor]]:
        """As `Encoder.begin`, but the function gives the features and the output."""
        remember = self.memory.begin() if self.memory else None

        def encode(date: int, inputs: Tensor) -> tuple[Tensor, Tensor]:
            inputs = (inputs - self.origin) / self.spread
            return self._layers(date, inputs, remember(inputs) if remember else None)

        return encode

    def forward(self, inputs: Tensor, dates: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The same for inputs (dates, inputs, agents) at once. With a memory, they must be whole paths."""
        inputs = (inputs - self.origin) / self.spread
        return self._layers((dates, 0), inputs, self.memory(inputs) if self.memory else None)

    def _layers(self, when: Any, inputs: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        clock, radius = self.clock[when], _radius(inputs) - self.usual_radius[when]
        hidden = torch.cat([inputs, radius] if memory is None else [inputs, radius, memory], 1)
        for weight in (self.first, self.second):
            bias, slopes = weight[:, :3] @ clock, weight[:, 3:].expand(len(inputs), -1, -1)
            hidden = torch.baddbmm(bias, slopes, hidden).tanh_()
        head = torch.bmm((self.size * self.head).expand(len(inputs), -1, -1), hidden)
        output, gate = head[:, :-1], head[:, -1:]
        # A costate's components pair with the state's, which come first among the inputs.
        paired = output.shape[1]
        return hidden, output + gate * inputs[:, :paired] if 1 < paired <= inputs.shape[1] else output


def _radius(inputs: Tensor) -> Tensor:
    """Its spread among agents is about the same for any number of inputs."""
    return (inputs.shape[1] + (inputs * inputs).sum(1, keepdim=True)).sqrt()
