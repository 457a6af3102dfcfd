"""A cheap copy of an answer, on which searches far from it are made: few dates, few agents, one sample.

Small fresh networks are added to the answer's frozen ones, so the sketch starts where the answer is.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.lagrangian import Lagrangian
from stackelberg_mfg.engine.noise import Size, seed_of
from stackelberg_mfg.engine.rollout import Rollout
from stackelberg_mfg.engine.score import Score
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.typed import MOST_APART, own_dim, type_count
from stackelberg_mfg.equations.units import Spreads
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.networks.encoders import FixedEncoder
from stackelberg_mfg.networks.network import Network
from stackelberg_mfg.networks.replayed import as_table, nearest_rows, replayed
from stackelberg_mfg.networks.typed_encoder import TypedEncoder
from stackelberg_mfg.numerics.anderson import Anderson
from stackelberg_mfg.numerics.evaluation import Evaluation

_FEWEST_DATES = 10
# Populations that differ by less than this share of their spread count as the same.
SAME = 0.2


@dataclass(frozen=True)
class Subject:
    """The answer under examination, all in the engine's units. `architecture` is the certificate's own."""

    engine: Engine
    strategy: Strategy
    architecture: Architecture
    size: Size
    seed: int
    score: Score
    spreads: Spreads
    # Whether a payment was learned that reads the whole path.
    pays_by_path: bool


@dataclass(frozen=True)
class Reading:
    """The sketch at one point. Subtracting `step` from the agents' weights gives their best response, to
    first order, to the population that those weights bring about."""

    evaluation: Evaluation
    cost: float
    states: Tensor
    policy: Tensor
    step: Tensor
    residual: float
    # The size of the costate.
    size: float

    @property
    def point(self) -> Tensor:
        return self.evaluation.point


class Sketch:
    def __init__(self, subject: Subject, source: Strategy, steps: int, dates: int, size: Size) -> None:
        """`source` has `steps` time steps, and the sketch `dates`."""
        engine = subject.engine if dates == subject.engine.dates else subject.engine.on_dates(dates)
        self.subject, self.engine, self.size = subject, engine, size
        self.strategy = self._corrected(source, steps)
        self.lagrangian = Lagrangian(self.strategy, engine)
        self.layout = self.lagrangian.layout(engine)
        self.noise = engine.draw(size, seed_of(subject.seed, "stationarity", 100))
        self.start = self.lagrangian.point()
        agents = 0 if self.strategy.explicit else self.strategy.response.weight.numel()
        self.agents = slice(self.layout.leaders, self.layout.leaders + agents)

        with torch.enable_grad():
            rollout = engine.rollout(self.strategy, self.noise)
        self._metric = self.lagrangian.read(rollout).follower_metric
        rollout.standardise(beyond=0, pin=True)
        self.spread = rollout.states.detach().std(-2).mean((0, 1))
        self.spread = engine.least_spread(self.spread)
        self.least_size = subject.spreads.agent / 4
        if isinstance(encoder := self.strategy.response.encoder, FixedEncoder):
            # Measured from the population's own mean, a costate would follow the crowd, not answer it.
            encoder.anchor(encoder.centre.mean(0))
            encoder.pinned = False
            self.least_size /= float(self.spread.norm())

    @classmethod
    def coarse(cls, subject: Subject) -> "tuple[Sketch, Reading] | None":
        """On the fewest dates that give about the answer's equilibrium, with that equilibrium."""
        steps, size, types = subject.engine.dates, subject.size, max(type_count(subject.engine.game), 2)
        size = Size(16 * types, 16) if size.populations > 1 else Size(min(size.agents, 128 * types))
        dates = steps if subject.pays_by_path or steps < 1.5 * _FEWEST_DATES else _FEWEST_DATES
        while True:
            try:
                sketch = cls(subject, subject.strategy, steps, dates, size)
                home = sketch.equilibrium(sketch.start, 1e-3, most=32)
            except InputError:
                home = None
            if home is not None and (dates == steps or sketch._ends_like_answer(home)):
                return sketch, home
            if dates == steps:
                return None
            dates = steps if 4 * dates > steps else 5 * dates // 2

    def refined(self, point: Tensor) -> "Sketch":
        """On the game's own dates and with more agents, starting from this point."""
        self.move_to(point)
        subject = self.subject
        return Sketch(subject, self.strategy, self.engine.dates, subject.engine.dates, _fine_size(subject))

    @classmethod
    def refined_answer(cls, subject: Subject) -> "Sketch":
        """Likewise, starting from the answer."""
        return cls(subject, subject.strategy, subject.engine.dates, subject.engine.dates, _fine_size(subject))

    def move_to(self, point: Tensor) -> None:
        self.lagrangian.move_to(point, self._metric)

    @torch.no_grad()
    def rollout(self, point: Tensor) -> Rollout | None:
        """None where the game's equations fail."""
        self.move_to(point)
        try:
            rollout = self.engine.rollout(self.strategy, self.noise)
        except InputError:
            return None
        return rollout if rollout.states.isfinite().all() else None

    def read(self, point: Tensor, *, slopes: bool = False) -> Reading | None:
        """With `slopes`, the evaluation has the whole gradient. None where the game's equations fail."""
        lagrangian = self.lagrangian
        self.move_to(point)
        lagrangian.zero_grad()
        try:
            with torch.set_grad_enabled(True):
                rollout = lagrangian(self.engine, self.noise)
                if slopes:
                    (rollout.principal_cost.mean() + rollout.multiplier_term).backward()
                elif lagrangian.multiplier is not None:
                    rollout.multiplier_term.backward(inputs=[lagrangian.multiplier])
        except InputError:
            return None
        evaluation = lagrangian.read(rollout)
        # A runaway population can leave the Gram matrix indefinite, and any residual then reads zero.
        if not (evaluation.finite and evaluation.follower_metric.definite):
            return None
        with torch.no_grad():
            metric = evaluation.follower_metric
            step = metric.solve(evaluation.gradient[self.agents.stop :])
            cost, size = (
                float(rollout.principal_cost.mean()),
                rollout.output_size("response") + self.least_size,
            )
            policy = rollout.mean_paths()[0].double().cpu()
            return Reading(evaluation, cost, rollout.states.detach(), policy, step, metric.norm(step), size)

    def equilibrium(
        self, point: Tensor, tolerance: float, known: tuple[Reading, ...] = (), most: int = 16
    ) -> Reading | None:
        """Accelerated best responses from this point. They stop early on reaching one of `known`."""
        anderson, best, point = Anderson(), None, point.clone()
        point[self.agents.stop :] = 0
        for _ in range(most):
            reading = self.read(point)
            if reading is None or (best is not None and reading.residual > 10 * best.residual):
                if best is None:
                    return None
                point = torch.lerp(best.point, point, 0.25)
                continue
            if same := next((one for one in known if self.distance(reading.states, one) < 2 * SAME), None):
                return same
            if reading.residual <= tolerance * reading.size:
                return reading
            best = reading if best is None or reading.residual < best.residual else best
            anderson.observe(point[self.agents].clone(), reading.step)
            metric = reading.evaluation.follower_metric
            point = point.clone()
            point[self.agents] += anderson.step(reading.step, metric.apply, 3e-5 * reading.size)
        # Kinks leave the residual a little ragged.
        return best if best is not None and best.residual <= 0.02 * best.size else None

    def distance(self, states: Tensor, other: Reading) -> float:
        """Between two populations, in spreads of the component in which they differ most."""
        gaps = (states - other.states).square().mean((0, 1, 2)).sqrt() / self.spread
        return float(gaps.max().nan_to_num(math.inf))

    def pushes(self) -> list[Tensor]:
        """Changes of the agents' weights that move the population's mean, in up to three directions, and its
        spread. In a finite game they favour some states over others."""
        response, generator = self.strategy.response, torch.Generator().manual_seed(self.subject.seed)
        m = self.engine.game.state_dim if response.encoder is None else own_dim(self.engine.game)
        axes = torch.eye(m) if m <= 3 else torch.linalg.qr(torch.randn(m, 3, generator=generator)).Q.T
        pushes = torch.zeros(len(axes) + (response.encoder is not None), *response.weight.shape).double()
        if response.encoder is None:
            pushes[..., 0] = axes[:, None]
        else:
            pushes[:-1, :, 0, :m], pushes[-1, :, 1 : 1 + m, :m] = axes[:, None], torch.eye(m) / m**0.5
        if isinstance(response.encoder, TypedEncoder):
            # One type goes one way, and the others the opposite way.
            together = pushes[:-1].sum(0)
            apart = together.repeat(min(response.encoder.types - 1, MOST_APART), 1, 1, 1)
            for label, push in enumerate(apart, 1):
                push[:, label * response.encoder.plain] = -2 * together[:, 0]
            pushes = torch.cat([pushes, apart])
        return list(pushes.flatten(1))

    def pushed(self, home: Reading, where: slice, push: Tensor, distance: float) -> Tensor | None:
        """The point at which a push of the weights in `where` takes the population about so far from home."""
        amount, reached = distance * home.size / 2, None
        for _ in range(3):
            point = home.point.clone()
            point[where] += amount * push
            rollout = self.rollout(point)
            moved = math.inf if rollout is None else self.distance(rollout.states, home)
            if moved < 3 * distance:
                reached = point
                if moved > distance / 2:
                    break
            amount *= min(max(distance / (moved + 1e-30), 1 / 6), 6)
        return reached

    def _corrected(self, source: Strategy, steps: int) -> Strategy:
        subject, engine, rule = self.subject, self.engine, source.rule
        if isinstance(rule, Tensor):
            assert isinstance(subject.strategy.rule, Tensor)
            rule = subject.strategy.rule[
                nearest_rows(subject.engine.dates + 1, subject.engine.dates, engine.dates)
            ]
        network = "lstm" if subject.pays_by_path else "feedforward"
        width = subject.architecture.width // 2
        architecture = replace(subject.architecture, network=network, width=width, knots=max(engine.dates, 4))
        if engine.dates > 3 * _FEWEST_DATES:
            architecture = replace(architecture, knots=subject.architecture.knots)
        seed = seed_of(subject.seed, "stationarity", 100)
        strategy = engine.new_strategy(architecture, seed, source.explicit, rule, terminal_policy=True)
        if not source.explicit:
            strategy.initial_value = None
        strategy.costate_scale = source.costate_scale
        table = source.policy_table(steps, engine.policy_bounds)
        for name, own in strategy.named_children():
            assert isinstance(own, Network)
            base = as_table(table) if name == "policy" and table is not None else getattr(source, name)
            own.base = None if base is None else replayed(base, steps, engine.dates)
            own.weight.data.zero_()
        strategy.binds_participation, strategy.weighs_risk = True, False
        return strategy

    def _ends_like_answer(self, home: Reading) -> bool:
        rollout = self.rollout(home.point)
        assert rollout is not None
        start, *_, end = rollout.mean_paths()[1].double().cpu()
        expected = torch.from_numpy(self.subject.score.final_state)
        return bool(((end - expected).abs() <= self.spread.cpu() / 2 + (expected - start).abs() / 5).all())


def _fine_size(subject: Subject) -> Size:
    return Size(min(subject.size.agents, 1024), subject.size.populations)
