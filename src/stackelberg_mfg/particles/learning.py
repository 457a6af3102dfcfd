"""Test whether the agents' features suffice, and train hidden layers for them where they do not."""

import copy
import math
import os

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Size, seed_of
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.networks import regression
from stackelberg_mfg.networks.regression import Examples
from stackelberg_mfg.particles.costate_errors import CostateErrors
from stackelberg_mfg.particles.diffusion import Diffusion

# Shares of what the control is worth. A gain is quadratic in the control's error: 1e-4 is an error of 1 %.
_HARMLESS_GAIN = 3e-4
_WORTHWHILE_GAIN = 1e-4
_FIRST_LOOK = 256
_TRAINING_PATHS = 4096
_TRAINING_STEPS = 1000


class _Trial:
    """Copies of a fresh population, with what each one's path says that her p should have been."""

    def __init__(self, diffusion: Diffusion, strategy: Strategy, size: Size, seed: int) -> None:
        measured = CostateErrors(diffusion, strategy, diffusion.draw(size, seed), size.agents)
        self.hamiltonian, self.members, paths = diffusion.hamiltonian, size.agents, measured.paths
        with torch.no_grad():
            states, self.controls = paths.states[:-1].detach(), paths.controls.detach()
            self.t, self.x, self.lam = diffusion.times[:-1], states, paths.policy[:-1].detach()
            self.mu = paths.ensemble.flow(states, self.controls)
            targets = measured.p - measured.errors
            # Each copy walks her original's path, so the same targets serve both.
            self.targets = torch.cat([targets, targets], 2)
            forward, encoder = paths.passes["response"], strategy.response.encoder
            assert encoder is not None
            inputs, fixed = (
                torch.stack([own[:, :rows, size.agents :] for own in values])
                for values, rows in ((forward.inputs, None), (forward.features, encoder.features))
            )
            self.examples = Examples(*(own.transpose(1, 2).flatten(2) for own in (inputs, fixed, targets.mT)))
            arguments = self.t, self.x, self.controls, paths.costates.detach(), self.mu, self.lam
            self.benefit = float(self.hamiltonian.benefit(*arguments).mean())

    @torch.no_grad()
    def gain(self, costates: Tensor) -> float:
        """What an agent saves by acting on these costates instead, as a share of her control's worth."""
        p = costates.unflatten(2, (-1, self.members)).permute(0, 2, 3, 1).repeat(1, 1, 2, 1)
        better = self.hamiltonian.best(self.t, self.x, p, self.mu, self.lam, self.controls)
        before, after = (
            self.hamiltonian(self.t, self.x, alpha, self.targets, self.mu, self.lam)
            for alpha in (self.controls, better)
        )
        return float((before - after).mean()) / self.benefit


def learn_features(
    diffusion: Diffusion, strategy: Strategy, size: Size, seed: int, stuck: bool
) -> float | None:
    """As `Engine.learn_features`."""
    network = strategy.response
    if strategy.explicit:
        return None

    def trial(size: Size, index: int) -> _Trial:
        return _Trial(diffusion, strategy, size, seed_of(seed, "training", index))

    # An agent who knew her own future noise would gain more than any features can.
    first = trial(Size(min(size.agents, max(_FIRST_LOOK // size.populations, 16)), size.populations), 0)
    bound = first.gain(first.examples.targets)
    if os.environ.get("DBG"):
        print("  bound", bound, "stuck", stuck)
    required = stuck and network.learned is None
    if not (bound > _HARMLESS_GAIN or required):
        return None
    paths = _TRAINING_PATHS * (1 if diffusion.game.state_dim <= 2 else 2)
    count = math.ceil(paths / (size.agents * size.populations))
    examples = Examples.joined([trial(size, 2 + index).examples for index in range(count)])
    if not examples.targets.isfinite().all():
        return None

    grown = copy.deepcopy(network)
    layers = grown.learned or regression.new_layers(network, examples, seed)
    regression.train(layers, examples, _TRAINING_STEPS, seed)
    grown.grow(layers)
    weights = [regression.last_layer(own, examples) for own in (network, grown)]
    held_out = trial(size, 1)
    before, after = (
        held_out.gain(regression.predict(own, weight, held_out.examples))
        for own, weight in zip((network, grown), weights, strict=True)
    )
    if os.environ.get("DBG"):
        print("  gains", before, after, after - before, __import__("time").process_time())
    if not after - before > (-torch.inf if required else _WORTHWHILE_GAIN):
        return None
    network.grow(layers)
    network.weight.data.copy_(weights[1])
    return after - before
