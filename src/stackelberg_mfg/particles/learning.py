"""Test whether the agents' features suffice, and train hidden layers for them where they do not."""

import copy
import math
from collections.abc import Callable
from functools import partial
from itertools import count

import torch

from stackelberg_mfg.engine.noise import Size, seed_of
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.typed import own_dim
from stackelberg_mfg.networks import regression
from stackelberg_mfg.networks.network import Network
from stackelberg_mfg.networks.regression import Examples
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.targets import LEAST_AGENTS_PER_COMPONENT, Targets

# Shares of what the control is worth. A gain is quadratic in the control's error: 1e-4 is an error of 1 %.
_HARMLESS_GAIN = 3e-4
_WORTHWHILE_GAIN = 1e-4
_HIDDEN_SHARE = 0.04
_FIRST_LOOK = 256
_TRAINING_PATHS = 4096
_TRAINING_STEPS = 1000
_MOST_ROUNDS = 8


def learn_features(
    diffusion: Diffusion, strategy: Strategy, size: Size, seed: int, stuck: bool
) -> float | None:
    """As `Engine.learn_features`. Each round is a step of policy iteration, on fresh populations."""
    # The price of risk is far too noisy along single paths to learn from.
    if strategy.reads_value or diffusion.aversion:
        return None
    # So is the principal's cost, unless the shocks are known in advance and can be integrated out.
    if strategy.explicit and not diffusion.integrable:
        return None
    # Agents who all take one path need no features.
    if not (diffusion.random_start or diffusion.varying or diffusion.volatility.rank):
        return None
    network, seeds = strategy.response, (seed_of(seed, "features", index) for index in count())
    required = stuck and diffusion.integrable and network.learned is None and not strategy.explicit

    size = Size(min(size.agents, max(_TRAINING_PATHS // size.populations, 64)), size.populations)

    def sample(size: Size = size) -> Targets:
        return Targets(diffusion, strategy, diffusion.draw(size, next(seeds)))

    agents = max(_FIRST_LOOK, 4 * network.weight.shape[1]) // size.populations
    # With enough agents, the targets of a linear game can be rid of all their noise.
    if (
        clean := -(-LEAST_AGENTS_PER_COMPONENT * diffusion.game.state_dim // size.populations)
    ) <= size.agents:
        agents = max(agents, clean)
    look = Size(max(agents, 16), size.populations)
    paths = _TRAINING_PATHS * (1 if own_dim(diffusion.game) <= 2 else 2)
    gain, last_error = None, math.inf
    for _ in range(_MOST_ROUNDS):
        error, unexplained = _first_look(network, partial(sample, look))
        # Under strong interaction a best response overshoots. Then the search must settle the agents first.
        if not (required or (unexplained > _HARMLESS_GAIN and error < 0.7 * last_error)):
            break
        samples = math.ceil(paths / (size.agents * size.populations))
        learned = _train(network, sample, samples, next(seeds), required, own_dim(diffusion.game))
        if learned is None:
            return None if gain is None else 0.0
        # Noisy targets hide a gain, and the next round's are less noisy.
        gain, last_error, required = max(learned, _HIDDEN_SHARE * unexplained), error, False
        if gain < _HARMLESS_GAIN:
            break
    return gain


def _first_look(network: Network, sample: Callable[[], Targets]) -> tuple[float, float]:
    """What knowing each path's own future would gain, and how much of that the present features miss.

    No features can gain more. Noise in fitted weights inflates it, so a network that has not grown yet gets
    a second look, with weights from the first.
    """
    fitted = network.weight.detach().clone()
    errors = []
    for _ in range(1 if network.learned else 2):
        targets = sample()
        weight = regression.last_layer(network, targets.examples)
        errors.append(targets.gain(targets.examples.targets))
        unexplained = errors[-1] - _gain(network, weight, targets)
        if not unexplained > _HARMLESS_GAIN:
            break
        network.weight.data.copy_(weight)
    network.weight.data.copy_(fitted)
    return errors[0], unexplained


def _train(
    network: Network, sample: Callable[[], Targets], samples: int, seed: int, required: bool, m: int
) -> float | None:
    """Train layers, and adopt them if they beat a refit of the present features on a further population."""
    examples = Examples.joined([sample().examples for _ in range(samples)])
    if not examples.targets.isfinite().all():
        return None
    grown = copy.deepcopy(network)
    layers = grown.learned or network.blank_layers(seed)
    regression.train(layers, examples, _TRAINING_STEPS, seed, m)
    grown.grow(layers)
    held_out, weight = sample(), regression.last_layer(grown, examples)
    gain = _gain(grown, weight, held_out) - _gain(network, regression.last_layer(network, examples), held_out)
    if not gain > (-math.inf if required else _WORTHWHILE_GAIN):
        return None
    network.grow(layers)
    network.weight.data.copy_(weight)
    return gain


def _gain(network: Network, weight: torch.Tensor, targets: Targets) -> float:
    return targets.gain(regression.predict(network, weight, targets.examples))
