"""Fit a network to targets along given paths: its learned layers by SOAP, its last layer by least squares."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from stackelberg_mfg.networks.learned import LearnedLayers
from stackelberg_mfg.networks.network import Network
from stackelberg_mfg.numerics.soap import Soap

_POINTS_PER_STEP = 1024
_DATES_PER_STEP = 16
_LEAST_PATHS_PER_STEP = 32
_RATE = 0.01
_RIDGE = (3e-4, 1e-2)


@dataclass(frozen=True)
class Examples:
    """Each shaped (dates, components, agents). `fixed` holds the features of the network's encoder."""

    inputs: Tensor
    fixed: Tensor
    targets: Tensor

    @classmethod
    def joined(cls, parts: list["Examples"]) -> "Examples":
        return cls(
            *(torch.cat(own, -1) for own in zip(*(vars(part).values() for part in parts), strict=True))
        )


def train(layers: LearnedLayers, examples: Examples, steps: int, seed: int, m: int) -> None:
    """Train them on what is left of the targets by a linear function on each date, which comes for free.

    The first `m` targets are the gradient of one function of the first `m` inputs.
    """
    inputs, generator = examples.inputs, torch.Generator().manual_seed(seed)
    rate = _RATE / 2 if layers.size else _RATE
    if not layers.size:
        layers.standardise(inputs)
    with torch.no_grad():
        output = torch.cat([layers(part)[1] for part in inputs.split(1024, -1)], -1)
        left = _without_linear_part(examples.targets - output, (inputs - layers.origin) / layers.spread)
        targets = output + left
        lens, free = layers.focus(left[:, :m])
        if not layers.size:
            layers.size = left.square().mean().sqrt()
    dates, _, agents = inputs.shape
    # A memory needs whole paths.
    chosen = dates if layers.memory else min(dates, _DATES_PER_STEP)
    paths = min(agents, max(_POINTS_PER_STEP // chosen, _LEAST_PATHS_PER_STEP))
    weights = list(layers.requires_grad_().parameters())
    optimiser, scale = Soap([free, *weights[1:]]), left.square().mean()
    rows = torch.cat([inputs.mT, targets.mT], -1).contiguous()
    for step in range(steps):
        when = torch.randperm(dates, generator=generator)[:chosen] if chosen < dates else torch.arange(dates)
        first = torch.randint(
            agents - paths + 1, (chosen if not layers.memory else 1, 1), generator=generator
        )
        who = first + torch.arange(paths)
        with torch.enable_grad():
            read, wanted = rows[when[:, None], who].mT.split([inputs.shape[1], targets.shape[1]], 1)
            error = layers(read, when)[1] - wanted
            by_first, *others = torch.autograd.grad(error.square().mean() / scale, weights)
        share = min((step + 1) / 20, (1 + math.cos(math.pi * step / steps)) / 2)
        optimiser.step([by_first @ lens, *others], rate * share)
        layers.first.data = free @ lens
    layers.requires_grad_(False)
    some = inputs[..., :2048]
    bent = _without_linear_part(layers(some)[1], (some - layers.origin) / layers.spread)
    layers.bends = torch.linalg.eigh((bent @ bent.mT).sum(0).nan_to_num(0, 0, 0)).eigenvectors.flip(1)[:, :2]


@torch.no_grad()
def last_layer(network: Network, examples: Examples) -> Tensor:
    """The weights that fit best, under a light ridge."""
    moments = overlap = torch.zeros(())
    agents = examples.inputs.shape[-1]
    for part in zip(*(values.split(1024, -1) for values in vars(examples).values()), strict=True):
        features, offset = _features(network, Examples(*part))
        moments = moments + (features @ features.mT).double() / agents
        overlap = overlap + (features @ (part[2] - offset).mT).double() / agents
    gram = network.gram(moments + 1e-5 * torch.eye(moments.shape[-1]).to(moments)).cpu()
    overlap = torch.tensordot(network.basis.T.to(overlap), overlap, 1).cpu() / len(moments)
    weight: Tensor = torch.linalg.solve_ex(gram + network.ridge(*_RIDGE), overlap.view(*gram.shape[:2], -1))[
        0
    ]
    return weight.reshape(network.weight.shape).to(network.weight)


@torch.no_grad()
def predict(network: Network, weight: Tensor, examples: Examples) -> Tensor:
    features, offset = _features(network, examples)
    return network.in_time(weight).mT @ features + offset


def _features(network: Network, examples: Examples) -> tuple[Tensor, Tensor | float]:
    if network.learned is None:
        return examples.fixed, 0.0
    hidden, output = network.learned(examples.inputs)
    return torch.cat([examples.fixed, hidden], 1), output


def _without_linear_part(values: Tensor, inputs: Tensor) -> Tensor:
    values, inputs = (own - own.mean(-1, keepdim=True) for own in (values, inputs))
    gram = (inputs @ inputs.mT).double() + 1e-4 * inputs.shape[-1] * torch.eye(inputs.shape[1]).to(inputs)
    slopes: Tensor = torch.linalg.solve(gram, (inputs @ values.mT).double()).to(values)
    return values - slopes.mT @ inputs
