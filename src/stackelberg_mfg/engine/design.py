"""Which networks a game's strategy needs, what each reads, and how each varies in time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.engine.strategy import Rule, Strategy
from stackelberg_mfg.equations.bounds import inside
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.networks import time_basis
from stackelberg_mfg.networks.encoders import DeepEncoder, Encoder, FixedEncoder
from stackelberg_mfg.networks.network import Network
from stackelberg_mfg.particles.engine import ParticleEngine
from stackelberg_mfg.settings import Settings


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw initial weights from this seed, and leave the caller's random state alone."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


@dataclass(frozen=True)
class Design:
    """`depth` asks for the paper's networks, trained in every layer; None, for fixed hidden layers."""

    engine: Engine
    network: str
    policy_reads: str
    width: int
    knots: int
    depth: int | None = None

    @classmethod
    def of(cls, engine: Engine, settings: Settings, deep: bool) -> "Design":
        depth = settings.depth if deep else None
        return cls(engine, settings.network, settings.policy, settings.width or 1, settings.knots, depth)

    def strategy(self, explicit: bool, rule: Rule | None, terminal_policy: bool) -> Strategy:
        """`terminal_policy` says that a terminal cost reads λ(T), which then gets a weight of its own."""
        engine, game = self.engine, self.engine.game
        policy = None if rule is not None or game.policy_dim == 0 else self.policy(terminal_policy)
        payment = self.payment() if game.payment and not explicit else None
        if not isinstance(engine, ParticleEngine):
            strategy = Strategy(
                self.response(False), policy=policy, rule=rule, payment=payment, explicit=explicit
            )
            return strategy.to(engine.like)
        # With a curved utility the best incentive depends on what has been promised so far.
        reads_value = explicit and game.defines("utility")
        hedged = engine.game.rho > 0 and (reads_value or self.depth is not None)
        return Strategy(
            self.response(reads_value),
            policy=policy,
            rule=rule,
            initial_value=self.initial_value()
            if not explicit or (reads_value and engine.random_start)
            else None,
            payment=payment,
            hedge=self.response(reads_value) if hedged else None,
            policy_reads=self.policy_reads,
            explicit=explicit,
            reads_path=self.network == "lstm",
            reads_population=engine.game.rho > 0,
            reads_value=reads_value,
        ).to(engine.like)

    def policy(self, own_end: bool) -> Network:
        engine, dates = self.engine, self.engine.dates
        reads, outputs = self.policy_reads.split("_"), engine.game.policy_dim
        basis = self._basis(dates, self.knots)
        basis = time_basis.with_own_end(basis) if own_end else torch.cat([basis, basis[-1:]])
        if engine.exact:
            network = Network(basis, outputs, rows=engine.game.state_dim if "x" in reads else 1)
        elif reads == ["t"] and self.depth is None:
            network = Network(basis, outputs)
        else:
            network = Network(basis, outputs, self._encoder(dates + 1, "x" in reads, "mu" in reads))
        start = inside(engine.policy_bounds, engine.like.new_zeros(outputs))
        network.weight.data[:, : 1 if network.encoder else None] = start
        return network

    def response(self, reads_value: bool, outputs: int | None = None) -> Network:
        dates, game = self.engine.dates, self.engine.game
        if not isinstance(self.engine, ParticleEngine):
            return Network(time_basis.per_step(dates + 1), 1, rows=game.state_dim)
        encoder = self._encoder(dates, True, self.engine.game.rho > 0, reads_value, self.network == "lstm")
        return Network(self._basis(dates, self.knots), outputs or game.state_dim, encoder)

    def initial_value(self) -> Network:
        return Network(time_basis.constant(1), 1, self._encoder(1, True, False))

    def payment(self) -> Network:
        dates, game = self.engine.dates, self.engine.game
        path = self.network == "lstm"
        if not isinstance(self.engine, ParticleEngine):
            basis = time_basis.per_step(dates + 1) if path else time_basis.constant(dates + 1)
            return Network(basis, 1, rows=game.state_dim)
        basis = time_basis.constant(1)
        if path:
            basis = time_basis.with_own_end(self._basis(dates, max(self.knots // 2, 4)) / dates)
        return Network(
            basis, 1, self._encoder(len(basis), True, self.engine.game.rho > 0, recurrent=path, squares=True)
        )

    def _basis(self, dates: int, knots: int) -> Tensor:
        if self.engine.exact or self.network == "per_step":
            return time_basis.per_step(dates)
        return time_basis.splines(dates, knots) if self.depth is None else time_basis.constant(dates)

    def _encoder(
        self,
        dates: int,
        state: bool,
        population: bool,
        value: bool = False,
        recurrent: bool = False,
        squares: bool = False,
    ) -> Encoder:
        engine = self.engine
        assert isinstance(engine, ParticleEngine)
        origin, unit = [engine.origin[: None if state else 0]], [engine.unit[: None if state else 0]]
        if population:
            x = engine.start(Size(64), 0)
            here, moved = (engine.game.statistics(Population(y))[0, 0] for y in (x, x + engine.unit))
            origin.append(here)
            unit.append((moved - here).abs().maximum(engine.unit.min() / 10))
        if value:
            origin.append(engine.like.new_zeros(1))
            unit.append(engine.like.new_ones(1))
        if self.depth is None:
            return FixedEncoder(torch.cat(unit).cpu(), self.width, dates, recurrent, squares, bounded=value)
        per_step = self.network == "per_step"
        return DeepEncoder(torch.cat(origin).cpu(), self.width, self.depth, dates, per_step, recurrent)
