"""Queries of a diffusion game's solution. They face one reference population, which gets no common shock."""

import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Noise, Size, seed_of
from stackelberg_mfg.engine.queries import Field, Paths, Queries, state_rows
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.risk import certainty_equivalent
from stackelberg_mfg.equations.shared import Shared
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.particles.costs import PathCosts
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.euler import Step
from stackelberg_mfg.particles.extensions import displaced
from stackelberg_mfg.particles.feedback import Feedback
from stackelberg_mfg.particles.paths import Trajectories
from stackelberg_mfg.particles.tilted import active_copies, with_tilt

_VALUE_PATHS = 128


class ParticleQueries(Queries):
    agents_interact = True

    def __init__(self, diffusion: Diffusion, strategy: Strategy, size: Size) -> None:
        super().__init__(diffusion.game)
        self.diffusion, self.strategy = diffusion, strategy
        self.state_axes = int(self.game.state_dim > 1)
        self.size = size if size.populations > 1 else Size(size.agents)
        self._given = Shared()

    @cached_property
    def _calm_noise(self) -> Noise:
        noise = self.diffusion.draw(Size(self.size.agents), seed_of(0, "user"))
        return replace(noise, common=None if noise.common is None else 0 * noise.common)

    @cached_property
    def _reference(self) -> Trajectories:
        return Trajectories(Ensemble(self.diffusion, self._calm_noise, exact=True), self.strategy)

    @cached_property
    def _reference_states(self) -> Tensor:
        return self._reference.observed()[0]

    def given(self, shared: Shared) -> Queries:
        if shared.price is None and shared.stock is None:
            return self
        other = copy.copy(self)
        other._reference, other._given = (
            self._reference,
            shared.map(lambda path: path.to(self.diffusion.like.device)),
        )
        return other

    def policy(self, date: int, x: Any, population: Any) -> Tensor:
        table = self.strategy.policy_table(self.diffusion.dates, self.diffusion.policy_bounds)
        if x is None and table is None and self.strategy.policy_reads != "t_mu":
            raise InputError("This policy depends on the state: call policy(t, x).")
        states = self._states(self.diffusion.origin if x is None else x)
        if table is not None:
            return table[date].expand(len(states), -1)
        everyone, mu = self._among(date, states, population)
        lam = Feedback(self.diffusion, self.strategy).policy(date, everyone, mu)
        return lam.expand(1, everyone.shape[1], -1)[0, -len(states) :]

    def control(self, date: int, x: Any, population: Any) -> Tensor:
        date, states = min(date, self.diffusion.dates - 1), self._states(x)
        return self._play(date, *self._among(date, states, population))[0][0, -len(states) :]

    def _play(self, date: int, everyone: Tensor, mu: Population) -> tuple[Tensor, Population]:
        self._require_markov("control")
        feedback = Feedback(self.diffusion, self.strategy)
        p, _ = feedback.costate(date, feedback.inputs(everyone, mu))
        lam = feedback.policy(date, everyone, mu)
        return self.diffusion.play(self.diffusion.times[date], everyone, p, mu, lam)

    def _evaluate(self, field: Field, date: int, x: Any, population: Any) -> Tensor:
        states = self._states(x)
        everyone, mu = self._among(date, states, population)
        lam = Feedback(self.diffusion, self.strategy).policy(date, everyone, mu)
        if self._given.price is not None:
            mu = self._given.running(mu, date)
        elif self.diffusion.market:
            mu = self._play(date, everyone, mu)[1]
        return field(self.diffusion.times[date], everyone, mu, lam)[0, -len(states) :]

    def value(self, date: int, x: Any) -> Tensor:
        """The mean cost of copies placed at x on that date, with Σ z·ΔW taken out."""
        self._require_markov("value")
        if self.game.payment and self.strategy.explicit:
            raise InputError(
                "Under this payment an agent's value depends on her path: see simulate().values."
            )
        size = self.size
        noise = self.diffusion.draw(size, seed_of(0, "user"))
        if noise.common is not None:
            noise.common[:date] = 0
        copies = max(min(_VALUE_PATHS // size.populations, size.agents), 2)
        values = []
        for states in self._states(x).split(64):
            targets = states.repeat_interleave(copies, 0).expand(size.populations, -1, -1)
            # Copies wait there from the start, lest they be absorbed on their way.
            places = dict.fromkeys(range(date + 1), targets) if self.diffusion.walls else {date: targets}
            costs = self._place_copies(noise, places, torch.arange(copies).repeat(len(states)), date)
            ahead = (costs.running * self.diffusion.dt - costs.z_dw.sum(-1))[date:].sum(0)
            total = (ahead + costs.terminal - costs.utility)[:, size.agents :]
            values.append(certainty_equivalent(total.view(len(total), -1, copies), costs.aversion).mean(0))
        return torch.cat(values)

    def payment(self, paths: Any) -> Tensor:
        diffusion, strategy = self.diffusion, self.strategy
        states = torch.as_tensor(np.array(paths, dtype=float)).to(diffusion.like)
        m, dates = diffusion.game.state_dim, diffusion.dates
        if m == 1 and states.ndim == 2 and len(states) == dates + 1 and states.shape[1] > 1:
            states = states[..., None]
        if states.ndim < 3 and not (strategy.explicit or strategy.reads_path):
            states = self._states(paths).expand(dates + 1, -1, -1)
        if states.ndim != 3 or (len(states), states.shape[2]) != (dates + 1, m):
            raise InputError(f"This payment reads whole paths, shaped ({dates + 1}, agents, {m}).")
        originals = torch.zeros(states.shape[1], dtype=torch.long)
        return self._place_copies(self._calm_noise, dict(enumerate(states[:, None])), originals).payment[
            0, self.size.agents :
        ]

    def simulate(self, agents: int, seed: int) -> Paths:
        noise = self.diffusion.draw(Size(agents), seed_of(seed, "user", 1), balanced=False)
        return self._recorded(Trajectories(Ensemble(self.diffusion, noise, exact=True), self.strategy))

    def reference_paths(self) -> Paths:
        return self._recorded(self._reference)

    def _recorded(self, paths: Trajectories) -> Paths:
        costs = PathCosts(paths)
        columns = *paths.observed(), costs.values()
        states, controls, policy, values = (path[:, 0] for path in columns)
        return self._paths(states, controls, policy, values, costs.payment[0], paths.shared)

    def _place_copies(
        self, noise: Noise, targets: dict[int, Tensor], originals: Tensor, tilted_from: int | None = None
    ) -> PathCosts:
        """Put copies at the given states on the given dates."""
        ensemble = Ensemble(self.diffusion, noise, originals, targets.get(0), exact=True)

        def place(step: Step) -> Step:
            displacement, first = torch.zeros_like(step.next_x), ensemble.members
            if step.date + 1 in targets:
                displacement[:, first:] = targets[step.date + 1] - step.next_x[:, first:]
            return displaced(step, displacement)

        if self.diffusion.aversion and tilted_from is not None:
            tilt = with_tilt(self.diffusion, active_copies(ensemble, tilted_from), place)
            return PathCosts(Trajectories(ensemble, self.strategy, tilt))
        return PathCosts(Trajectories(ensemble, self.strategy, place))

    def _among(self, date: int, states: Tensor, population: Any) -> tuple[Tensor, Population]:
        members = self._reference_states[date, 0] if population is None else self._states(population)
        everyone = torch.cat([members, states])[None]
        shared = self._reference.shared if self._given.stock is None else self._given
        smooth = population is None and date > 0 and not self.diffusion.walls
        last_step = (
            partial(self._reference.ensemble.motion.last_step, date, members[None]) if smooth else None
        )
        return everyone, shared.before_trade(
            Population(everyone, members=len(members), last_step=last_step), date
        )

    def _states(self, x: Any) -> Tensor:
        return state_rows(x, self.game.state_dim, self.diffusion.like)

    def _require_markov(self, what: str) -> None:
        if self.strategy.reads_path or self.strategy.reads_value:
            raise InputError(
                f"Here an agent's {what} depends on her path, not on x alone: see simulate().{what}s."
            )
