"""The Euler scheme for interacting particles: the one loop over time (the paper's Algorithm 1)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Noise
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.networks.encoders import FixedEncoder
from stackelberg_mfg.networks.network import Network, Run
from stackelberg_mfg.numerics import shards

if TYPE_CHECKING:
    from stackelberg_mfg.particles.engine import ParticleEngine


class Moment(NamedTuple):
    """One date, just before the step. `landing` is where the recommended control and the noise lead."""

    date: int
    t: Tensor
    x: Tensor
    inputs: Tensor
    alpha: Tensor
    mu: Population
    lam: Tensor
    drift: Tensor
    landing: Tensor


@dataclass
class Outsiders:
    """Extra agents who face the population without moving it. Each has the noise of one member, her twin.

    `push` displaces every agent on each date, and must leave the members alone. It may also return the
    controls really played, where they differ from the recommended ones.
    """

    twins: Tensor
    push: Callable[["Walk", Moment], tuple[Tensor, Tensor | None]]
    initial: Tensor | None = None


class Walk:
    """Walks members and outsiders from 0 to T. Only what the next state needs is computed in the loop."""

    def __init__(
        self,
        engine: "ParticleEngine",
        strategy: Strategy,
        noise: Noise,
        outsiders: Outsiders | None = None,
        keep_features: tuple[str, ...] = (),
    ) -> None:
        self.engine, self.strategy, self.outsiders = engine, strategy, outsiders
        self.populations, self.members, _ = noise.initial.shape
        x, self.own_noise, self.common_noise = noise.initial, noise.own, noise.common
        if outsiders:
            start = x[:, outsiders.twins] if outsiders.initial is None else outsiders.initial
            x = torch.cat([x.mT, start.mT], -1).mT
            self.own_noise = torch.cat([noise.own.mT, noise.own.mT.index_select(-1, outsiders.twins)], -1).mT
        self.is_outsider = (torch.arange(x.shape[1], device=x.device) >= self.members).to(x)[:, None]
        self.runs = {
            name: self.begin(network)
            for name, network in strategy.named_children()
            if isinstance(network, Network)
            and network.encoder
            and (name != "policy" or strategy.policy_reads != "t")
        }
        for name, run in self.runs.items():
            run.keep = name in keep_features
        self.initial_value = self._initial_value(x)
        self._walk(x)

    def begin(self, network: Network) -> Run:
        return Run(network, self.populations, partial(_average_inputs, self.members))

    def reframe(self, *, beyond: float = math.inf, pin: bool = False) -> bool:
        """Fit the networks' frames to this population: spreads that are off by more than `beyond`, and with
        `pin` the means. Says whether a spread changed, which changes what a trained network computes."""
        changed = False
        for run in self.runs.values():
            if isinstance(encoder := run.network.encoder, FixedEncoder):
                centre, variance = run.frame()
                off = math.inf > encoder.misfit(variance) > beyond
                encoder.reframe(variance if off else None, centre if pin else None)
                changed |= off
        return changed

    def mean(self, values: Tensor) -> Tensor:
        """Each population's average over its members, for values (..., populations, agents)."""
        return shards.average(values[..., : self.members].mean(-1))

    def population(self, date: int, x: Tensor) -> Population:
        if date == 0:
            return Population(x, members=self.members)
        # Nothing that a walk holds may refer back to it, or its memory would outlive the training step.
        noise, volatility = self.own_noise, self.engine.step_volatility
        return Population(x, members=self.members, last_step=lambda: (x - noise[date - 1], volatility))

    def flow(self) -> Population:
        """The population on all dates before T at once."""
        states = self.states[:-1]

        def last_step() -> tuple[Tensor, Tensor]:
            noise = torch.cat([torch.zeros_like(self.own_noise[:1]), self.own_noise[:-1]])
            return states - noise, self.engine.step_volatility * (self.engine.times[:-1] > 0)

        return Population(states, self.controls, members=self.members, last_step=last_step)

    def inputs(self, x: Tensor, mu: Population, y: Tensor | None = None) -> Tensor:
        return self.engine.inputs(x, mu if self.strategy.reads_population else None, y)

    def _initial_value(self, x: Tensor) -> Tensor:
        if "initial_value" not in self.runs:
            return x.new_zeros(x.shape[:-1])
        y0 = self.runs["initial_value"](0, x.mT)[..., 0]
        return y0 - self.mean(y0).mean() + self.engine.game.kappa if self.strategy.binds_initial_value else y0

    def _walk(self, x: Tensor) -> None:
        engine, game, dt = self.engine, self.engine.game, self.engine.dt
        table = self.strategy.policy_table(engine.dates, engine.policy_bounds)
        policies = [] if table is None else list(table[:, None].unbind())
        noise = self.own_noise if self.common_noise is None else self.own_noise + self.common_noise
        y = self.initial_value[..., None] if self.strategy.reads_value else None
        response, hedge = self.runs["response"], self.runs.get("hedge")
        states, controls, gradients, hedges, pushes, played = [x], [], [], [], [], []
        alpha = None

        for date, (t, sigma_dw) in enumerate(zip(engine.times[:-1].unbind(), noise.unbind(), strict=True)):
            mu = self.population(date, x)
            if table is None:
                policies.append(engine.policy(self.strategy, self.runs.get("policy"), date, x, mu))
            lam, inputs = policies[date], self.inputs(x, mu, y)
            p = response(date, inputs)
            alpha = engine.hamiltonian.control(t, x, p, mu, lam, alpha)
            mu = mu._with_controls(alpha)
            drift = game.drift(t, x, alpha, mu, lam)
            landing = torch.add(x, drift, alpha=dt) + sigma_dw

            if self.outsiders:
                push, control = self.outsiders.push(
                    self, Moment(date, t, x, inputs, alpha, mu, lam, drift, landing)
                )
                landing = landing + push
                pushes.append(push)
                played += [] if control is None else [control]
            if hedge:
                hedges.append(hedge(date, inputs))
            if y is not None:
                change = p * (self.own_noise[date] + push if pushes else self.own_noise[date])
                if hedge and self.common_noise is not None:
                    change = change + hedges[-1] * self.common_noise[date]
                cost = per_agent(game.running_cost(t, x, alpha, mu, lam), x)
                y = y + (change.sum(-1) - cost * dt)[..., None]
            x = landing
            states.append(x)
            controls.append(alpha)
            gradients.append(p)

        self.final = self.population(engine.dates, x)
        self.final_state = x
        if table is None:
            policies.append(
                engine.policy(self.strategy, self.runs.get("policy"), engine.dates, x, self.final)
            )
        self.policy = _stack(policies) if table is None else table[:, None]
        self.state_list = states
        self.states, self.controls, self.gradients = _stack(states), _stack(controls), _stack(gradients)
        self.hedges, self.pushes, self.played = (_stack(s) if s else None for s in (hedges, pushes, played))


def _average_inputs(members: int, values: Tensor) -> Tensor:
    own = values if values.shape[-1] in (1, members) else values.narrow(-1, 0, members)
    return shards.average(own.mean((-3, -1), keepdim=True))


def _stack(dates: list[Tensor]) -> Tensor:
    """Stack along a new first axis, with agents still next to each other in memory."""
    return torch.stack(dates) if dates[0].shape[-1] == 1 else torch.stack([date.mT for date in dates]).mT
