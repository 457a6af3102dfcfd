"""Which networks a diffusion's strategy needs, what each reads, and how each varies in time."""

import torch
from torch import Tensor

from stackelberg_mfg.engine.architecture import Architecture, neutral_policy
from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.engine.strategy import Rule, Strategy
from stackelberg_mfg.equations.payment import risk_tolerance
from stackelberg_mfg.equations.payment_bounds import BoundedPayment
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.typed import own_dim, typed
from stackelberg_mfg.networks import time_basis
from stackelberg_mfg.networks.encoders import DeepEncoder, Encoder, FixedEncoder
from stackelberg_mfg.networks.network import Network
from stackelberg_mfg.networks.spline_skip import SplineSkip
from stackelberg_mfg.networks.typed_encoder import TypedEncoder
from stackelberg_mfg.particles.diffusion import Diffusion


class NetworkBuilder:
    """Random weights depend on the seed, and on the order in which the networks are built."""

    def __init__(self, diffusion: Diffusion, architecture: Architecture, seed: int) -> None:
        self.diffusion, self.game, self.dates = diffusion, diffusion.game, diffusion.dates
        self.architecture, self.generator = architecture, torch.Generator().manual_seed(seed)
        self.types = typed(self.game)
        self.common_noise, self.recurrent = self.game.rho > 0, architecture.network == "lstm"

    def strategy(self, explicit: bool, rule: Rule | None, terminal_policy: bool) -> Strategy:
        game = self.game
        policy = None if rule is not None or game.policy_dim == 0 else self.policy(terminal_policy)
        payment = self.payment() if game.payment and not explicit else None
        # With a curved utility the best incentive depends on what has been promised so far.
        reads_value = explicit and game.defines("utility")
        learns_initial_value = not explicit or (reads_value and self.diffusion.random_start)
        hedged = self.common_noise and (reads_value or self.architecture.depth is not None)
        scale = self.diffusion.costate_scale()
        response = self.response(reads_value, len(scale.level) if scale else None)
        strategy = Strategy(
            response,
            policy=policy,
            rule=rule,
            initial_value=self.initial_value() if learns_initial_value else None,
            payment=payment,
            hedge=self.response(reads_value) if hedged else None,
            curvature=self.curvature(response) if self.architecture.curvature else None,
            rent=self.rent(),
            costate_scale=torch.stack(scale) if scale else None,
            policy_reads=self.architecture.policy_reads,
            explicit=explicit,
            reads_path=self.recurrent,
            reads_population=self.common_noise,
            reads_value=reads_value,
        )
        if self.types:
            strategy.shift = strategy.shift.new_zeros(self.types.count)
        return strategy.to(self.diffusion.like)

    def policy(self, terminal_policy: bool) -> Network:
        if self.architecture.policy_reads == "constant":
            return neutral_policy(self.diffusion, time_basis.constant(self.dates), terminal_policy=False)
        reads, encoder = self.architecture.policy_reads.split("_"), None
        if reads == ["t"] and self.architecture.spline_skip:
            # Its weights are few, and it has a kink wherever it meets a bound.
            splines = time_basis.splines(self.dates, 3 * self.architecture.knots)
            return neutral_policy(self.diffusion, splines, terminal_policy)
        if reads != ["t"] or self.architecture.depth is not None:
            encoder = self._encoder(self.dates + 1, "x" in reads, "mu" in reads)
        return neutral_policy(self.diffusion, self._basis(self.architecture.knots), terminal_policy, encoder)

    def response(self, reads_value: bool, outputs: int | None = None) -> Network:
        encoder = self._encoder(self.dates, True, self.common_noise, reads_value, self.recurrent)
        return Network(self._basis(self.architecture.knots), outputs or self.game.state_dim, encoder)

    def curvature(self, response: Network) -> Network:
        """Γ is one more last layer on z's first features, with an output for each pair of shocks."""
        shocks = self.game.state_dim * (1 + self.common_noise)
        encoder = response.encoder
        features = encoder.leading if isinstance(encoder, SplineSkip) else response.weight.shape[1]
        return Network(response.basis, shocks * (shocks + 1) // 2, rows=features)

    def initial_value(self) -> Network:
        return Network(time_basis.constant(1), 1, self._encoder(1, True, False))

    def payment(self) -> Network:
        basis = time_basis.constant(1)
        if self.recurrent:
            basis = time_basis.with_own_end(self._basis(max(self.architecture.knots // 2, 4)) / self.dates)
        encoder = self._encoder(len(basis), True, self.common_noise, recurrent=self.recurrent, squares=True)
        return Network(basis, 1, encoder)

    def rent(self) -> Network | None:
        if not isinstance(terms := self.diffusion.payment, BoundedPayment):
            return None
        rent = Network(time_basis.constant(1), self.types.count if self.types else 1)
        rent.weight.data += float(terms.first_rent(self.diffusion.like))
        return rent

    def _basis(self, knots: int) -> Tensor:
        if self.architecture.network == "per_step":
            return time_basis.per_step(self.dates)
        if self.architecture.depth is None:
            return time_basis.splines(self.dates, knots)
        return time_basis.constant(self.dates)

    def _encoder(
        self,
        dates: int,
        state: bool,
        population: bool,
        value: bool = False,
        recurrent: bool = False,
        squares: bool = False,
    ) -> Encoder:
        diffusion, width, depth = self.diffusion, self.architecture.width, self.architecture.depth
        origin, unit = [diffusion.origin[: None if state else 0]], [diffusion.unit[: None if state else 0]]
        if population:
            x = diffusion.start(Size(64), 0)
            here, moved = (
                self.game.statistics(diffusion.at_rest(Population(y)))[0, 0] for y in (x, x + diffusion.unit)
            )
            origin.append(here)
            unit.append((moved - here).abs().maximum(diffusion.unit[: own_dim(self.game)].min() / 10))
        if value:
            origin.append(diffusion.like.new_zeros(1))
            unit.append(risk_tolerance(self.game, diffusion.like))
        if depth is None:
            shape = torch.cat(unit).cpu(), width, dates, self.generator, recurrent, squares, value
            if state and self.types:
                return TypedEncoder(*shape, self.types.own_dim, self.types.count)
            return FixedEncoder(*shape)
        per_step = self.architecture.network == "per_step"
        layers = DeepEncoder(
            torch.cat(origin).cpu(), width, depth, dates, self.generator, per_step, recurrent
        )
        if not self.architecture.spline_skip:
            return layers
        splines = time_basis.splines(dates, self.architecture.knots)
        return SplineSkip(layers, splines, torch.cat(origin).cpu(), torch.cat(unit).cpu(), squares)
