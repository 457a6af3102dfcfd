"""Hidden layers for a deviation, trained on the slope of the deviator's own simulated cost.

One backward pass gives that slope in the control, for every copy on every date. A network is fitted to it in
all its layers, so it finds a kink or a direction among many that fixed features miss.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from stackelberg_mfg.networks.encoders import Average, Encode, Encoder

_WIDTH, _BATCH = 32, 512
_ROUND, _MOST_ROUNDS = 40, 15
# The fit goes on while a round explains this much more of the slope's mean square, on agents held out.
_PROGRESS = 0.004
_MOST_FEATURES = 4


class Slopes(NamedTuple):
    """Shaped (dates, agents, components). `by_state` is what the slope in the next state has beyond −p."""

    inputs: Tensor
    by_control: Tensor
    by_state: Tensor


class LearnedFeatures(Encoder):
    """A constant, and the fitted slope along each of its main directions."""

    centre: Tensor
    spread: Tensor
    emphasis: Tensor
    directions: Tensor

    def __init__(self, slopes: Slopes, generator: torch.Generator) -> None:
        super().__init__()
        inputs, outputs, m = slopes.inputs, slopes.by_control.shape[-1], slopes.by_state.shape[-1]
        self.features, self.dates = 1 + min(outputs, _MOST_FEATURES), len(inputs)
        self.register_buffer("centre", inputs.mean(1, keepdim=True))
        spread = inputs.std(1, keepdim=True)
        # An input that all agents share differs among them by rounding alone.
        widest, size = spread.amax(0), self.centre.abs().amax(0)
        self.register_buffer("spread", (spread + widest / 4).where(widest > 1e-5 * size, 1 + size))
        # A value's error varies along its own gradient, so the state is read most along that.
        errors = (slopes.by_state * self.spread[..., :m]).flatten(0, 1)
        squares, axes = torch.linalg.eigh(errors.T @ errors)
        emphasis = axes * (squares / (squares[-1] + 1e-30)).clamp_min(0) ** 0.75
        self.register_buffer(
            "emphasis", torch.block_diag(emphasis, torch.eye(inputs.shape[-1] - m).to(inputs))
        )
        sizes = [(inputs.shape[-1] + 2, _WIDTH), (_WIDTH, _WIDTH), (_WIDTH, outputs)]
        self.layers = nn.ModuleList(
            nn.utils.skip_init(nn.Linear, *size, dtype=torch.float32) for size in sizes
        )
        for weight in self.parameters():
            weight.data.normal_(0, weight.shape[-1] ** -0.5, generator=generator)
        self.layers[0].weight.data *= (sizes[0][0] / (2 + self.emphasis.square().sum().item())) ** 0.5
        for weight in self.layers[-1].parameters():
            weight.data.zero_()
        self.layers.to(inputs)

    def read(self, dates: Tensor | int, inputs: Tensor) -> Tensor:
        """Standardised inputs and the time. Noise smooths a terminal kink as the root of the time left."""
        left = torch.as_tensor(1 - dates / self.dates).to(inputs).view(-1, 1, 1).expand(*inputs.shape[:-1], 1)
        standard = (inputs - self.centre[dates]) / self.spread[dates] @ self.emphasis
        return torch.cat([standard, 3 * (0.5 - left), 4 * (0.7 - left.sqrt())], -1)

    def forward(self, hidden: Tensor) -> Tensor:
        first, second, last = self.layers
        output: Tensor = last(second(first(hidden).tanh()).tanh())
        return output

    def begin(self, average: Average) -> Encode:
        def encode(date: int, inputs: Tensor) -> Tensor:
            along = self(self.read(date, inputs.mT)) @ self.directions
            return torch.cat([torch.ones_like(inputs[:, :1]), along.mT], 1)

        return encode


@torch.enable_grad()
def fit_features(sample: Slopes, seed: int) -> tuple[LearnedFeatures, float]:
    """Also gives the mean square of the slope in the control that they explain."""
    inputs, slopes, _ = sample
    generator, size = torch.Generator().manual_seed(seed), slopes.square().mean().sqrt()
    features, split = LearnedFeatures(sample, generator), 3 * inputs.shape[1] // 4
    pairs = features.read(torch.arange(len(inputs)), inputs), slopes / size
    (read, wanted), held_out = (
        [part[:, own].flatten(0, 1) for part in pairs] for own in (slice(split), slice(split, None))
    )
    rows = torch.randperm(len(held_out[0]), generator=generator)[: 16 * _BATCH]
    unseen, unseen_wanted = (part[rows] for part in held_out)

    adam, explained, idle = torch.optim.Adam(features.parameters(), 0.01), 0.0, 0
    best = copy.deepcopy(features.state_dict())
    for _ in range(_MOST_ROUNDS):
        for batch in torch.randint(len(read), (_ROUND, _BATCH), generator=generator):
            adam.zero_grad()
            (features(read[batch]) - wanted[batch]).square().mean().backward()
            adam.step()
        adam.param_groups[0]["lr"] *= 0.88
        with torch.no_grad():
            share = float(
                1 - (features(unseen) - unseen_wanted).square().mean() / unseen_wanted.square().mean()
            )
        best = copy.deepcopy(features.state_dict()) if share > explained else best
        explained, idle = max(explained, share), 0 if share > explained + _PROGRESS else idle + 1
        if idle == 3:
            break

    features.load_state_dict(best)
    fitted = features.requires_grad_(False)(unseen)
    squares, axes = torch.linalg.eigh(fitted.T @ fitted / len(fitted))
    main = slice(1 - features.features, None)
    features.register_buffer(
        "directions", axes[:, main] / (squares[main] + 1e-3 * squares[-1] + 1e-30).sqrt()
    )
    return features, explained * float(size) ** 2 * slopes.shape[-1]
