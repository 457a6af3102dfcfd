"""A network is an encoder and a last layer whose weights vary in time."""

from typing import Any

import torch
from torch import Tensor, nn

from stackelberg_mfg.networks.encoders import Average, Encoder, FixedEncoder
from stackelberg_mfg.networks.learned import LearnedLayers

# The skip path pays only for bends, and lightly: enough for the first dates, where inputs barely vary.
_SKIP_ROUGHNESS = 1e-4
# Learned units differ mostly in the tails, or along directions that do not matter.
_LEAST_LEARNED_RIDGE = 2e-3


class Network(nn.Module):
    """output(date, inputs) = Σₖ basis[date, k] · weight[k]ᵀ · features(inputs), plus that of `base`.

    With no encoder it is a table, of one row a date or, in a finite game, one row a date and state.
    Once it has grown `learned` layers, their units follow the encoder's features, and their output is added.
    """

    basis: Tensor

    def __init__(
        self,
        basis: Tensor,
        outputs: int,
        encoder: Encoder | None = None,
        *,
        rows: int = 1,
        base: "Network | None" = None,
    ) -> None:
        super().__init__()
        self.encoder, self.base = encoder, base
        self.learned: LearnedLayers | None = None
        self.register_buffer("basis", basis, persistent=False)
        self.weight = nn.Parameter(
            torch.zeros(basis.shape[1], encoder.features if encoder else rows, outputs, dtype=torch.float32)
        )
        self.per_step = basis.shape[0] == basis.shape[1]
        # Whether each date reads one weight alone, which keeps Gram matrices in small blocks.
        self.local = bool((basis != 0).sum(1).max() == 1)

    @property
    def learned_features(self) -> int:
        """How many features come from learned layers: its own or, failing those, its base's."""
        return self.weight.shape[1] - self.encoder.features if self.encoder else 0

    @property
    def shared_layers(self) -> LearnedLayers | None:
        """The layers that give those features."""
        return self.learned or (self.base.learned if self.base else None)

    def blank_layers(self, seed: int = 0) -> LearnedLayers:
        encoder, (dates, outputs) = self.encoder, (len(self.basis), self.weight.shape[2])
        assert isinstance(encoder, FixedEncoder)
        layers = LearnedLayers(encoder.inputs, outputs, dates, encoder.memory is not None, seed)
        return layers.to(self.weight).requires_grad_(False)

    def grow(self, layers: LearnedLayers) -> None:
        """Take these layers in place of any it has. New features start with no weight."""
        self.learned = layers
        self._make_room(layers)

    def correct(self, base: "Network | None") -> None:
        """Become a correction to `base`, which starts at zero, and shares the features that it learned."""
        self.base = base
        self.weight.data.zero_()
        if base is not None and base.learned is not None:
            self._make_room(base.learned)

    def _make_room(self, layers: LearnedLayers) -> None:
        if missing := layers.width - self.learned_features:
            padded = nn.functional.pad(self.weight.detach(), (0, 0, 0, missing))
            self.weight = nn.Parameter(padded, self.weight.requires_grad)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        if self.learned is None and f"{prefix}learned.first" in state_dict:
            self.grow(self.blank_layers())
        super()._load_from_state_dict(state_dict, prefix, *others)

    def in_time(self, weight: Tensor | None = None) -> Tensor:
        """The last layer on every date, shaped (dates, features, outputs)."""
        weight = self.weight if weight is None else weight
        if self.per_step:
            return weight * self.basis.diagonal()[:, None, None]
        return torch.tensordot(self.basis, weight, 1)

    def layers(self, weight: Tensor, populations: int) -> tuple[Tensor, ...]:
        """Each date's last layer for these weights, ready for `bmm` with the features."""
        return self.in_time(weight).mT[:, None].expand(-1, populations, -1, -1).unbind()

    def table(self) -> Tensor:
        """The output on every date, for a network that reads nothing but time: (dates, rows, outputs)."""
        if self.encoder is None:
            own = self.in_time()
        else:
            forward, nothing = ForwardPass(self), self.weight.new_zeros(1, 0, 1)
            own = torch.cat([forward(date, nothing) for date in range(len(self.basis))])
        return own if self.base is None else own + self.base.table()

    def gram(self, moments: Tensor) -> Tensor:
        """The mean square of the output as a quadratic form in `weight`, from each date's E[φφᵀ].

        Shaped (blocks, size, size): one block, or one a weight where each date reads one alone.
        """
        if self.local:
            scale, owner = self.basis.max(1)
            blocks = moments.new_zeros(self.basis.shape[1], *moments.shape[1:], dtype=torch.float64)
            return blocks.index_add(0, owner, moments.double() * scale[:, None, None] ** 2) / len(moments)
        basis = self.basis.double()
        pairs = (basis[:, :, None] * basis[:, None, :]) / len(basis)
        gram = torch.tensordot(pairs, moments.double(), ([0], [0])).transpose(1, 2)
        size = basis.shape[1] * moments.shape[-1]
        return gram.reshape(1, size, size)

    def ridge(self, size: float, roughness: float) -> Tensor:
        """A quadratic form shaped like `gram`: in the hidden units' weights, and in their bends in time."""
        if self.learned_features:
            size = max(size, _LEAST_LEARNED_RIDGE)
        knots, hidden = self.weight.shape[0], torch.diag(self.hidden_mask()).to("cpu", torch.float64)
        if self.local:
            return (size * hidden / knots).expand(knots, -1, -1)
        basis = self.basis.to(hidden)
        # A date with a weight of its own is no part of the curve.
        smooth = int(((basis > 0).sum(0) > 1).sum())
        bends = torch.eye(knots, dtype=hidden.dtype)[:smooth].diff(2, 0)
        in_time = size * torch.diag(basis.sum(0) / basis.sum()) + roughness * bends.T @ bends / knots
        skip = torch.eye(len(hidden), dtype=hidden.dtype) - hidden
        skip[0, 0] = 0
        return (torch.kron(in_time, hidden) + torch.kron(_SKIP_ROUGHNESS * bends.T @ bends / knots, skip))[
            None
        ]

    def hidden_mask(self) -> Tensor:
        """One for the features that come from hidden units, zero for the constant and the skip path."""
        features = self.weight.shape[1]
        first = features - (self.encoder.hidden + self.learned_features if self.encoder else 0)
        return (torch.arange(features, device=self.weight.device) >= first).to(self.weight)


class ForwardPass:
    """A network on its way through one rollout. It keeps the features, for Gram matrices."""

    def __init__(self, network: Network, populations: int = 1, average: Average = torch.clone) -> None:
        assert network.encoder is not None
        self.network, self.average = network, average
        self.inputs: list[Tensor] = []
        self.encode = network.encoder.begin(average)
        self.layers = network.layers(network.weight, populations)
        self.base = ForwardPass(network.base, populations, average) if network.base else None
        self.learned = network.learned.begin() if network.learned else None
        self.features: list[Tensor] = []
        # Without a gradient only the last date's features are kept, unless this is set.
        self.keep = False

    def __call__(self, date: int, inputs: Tensor) -> Tensor:
        """From inputs (populations, inputs, agents) to outputs (populations, agents, outputs)."""
        if not torch.is_grad_enabled() and not self.keep:
            self.features.clear()
        self.inputs.append(inputs)
        features, added = self.encode(date, inputs), None if self.base is None else self.base(date, inputs)
        if self.learned:
            hidden, own = self.learned(date, inputs)
            features, added = torch.cat([features, hidden], 1), own.mT if added is None else added + own.mT
        elif self.base and (shared := self.network.learned_features):
            features = torch.cat([features, self.base.features[-1][:, -shared:]], 1)
        self.features.append(features)
        output = torch.bmm(self.layers[date], features).mT
        return output if added is None else output + added

    def forget(self) -> None:
        """Go on with an empty memory."""
        assert self.network.encoder is not None
        self.encode = self.network.encoder.begin(self.average)
        if self.base:
            self.base.forget()

    @torch.no_grad()
    def input_statistics(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the members' inputs on each date."""
        assert self.network.encoder is not None
        return self.network.encoder.statistics(torch.stack(self.inputs), self.average)

    @torch.no_grad()
    def moments(self, members: int) -> Tensor:
        """E[φφᵀ] over the members on each date."""
        products = [torch.bmm(own := features[..., :members], own.mT) for features in self.features]
        return torch.stack(products).mean(1) / own.shape[-1]
