"""A diffusion on its time grid: its drift, its initial law and its noise."""

from contextlib import nullcontext
from functools import cached_property

import torch
from torch import Tensor

from stackelberg_mfg.engine.dynamics import Dynamics
from stackelberg_mfg.engine.noise import Noise, Size
from stackelberg_mfg.equations.global_generator import global_generator_seeded
from stackelberg_mfg.equations.payment import Payment
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.protocol import DiffusionEquations
from stackelberg_mfg.equations.risk import aversion_of
from stackelberg_mfg.equations.view import as_written
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.normals import balanced_normals, independent_normals
from stackelberg_mfg.particles.volatility import Volatility


class Diffusion(Dynamics):
    game: DiffusionEquations

    def __init__(self, game: DiffusionEquations, like: Tensor) -> None:
        super().__init__(game, like)
        self.volatility, self.aversion = Volatility(game, like), aversion_of(game)
        sample = self.start(Size(256), 0)[0]
        self.origin = sample.mean(0)
        # The spread that each component would have at T without any drift.
        self.unit = (sample.var(0) + self.volatility.final_variance).sqrt()
        self.random_start = bool((sample != sample[0]).any())

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.game.drift(t, x, alpha, mu, lam)

    @cached_property
    def payment(self) -> Payment:
        return Payment(self.game)

    def tilt(self, p: Tensor) -> Tensor:
        """R σσᵀp Δt: the shift of her own shock that a risk-sensitive agent acts as if she expected."""
        step = self.volatility.own_step
        return (self.aversion * step @ step.T @ p.mT).mT

    def premium(self, p: Tensor, hedge: Tensor | None) -> Tensor:
        """R/2 |z|² Δt, by component: what she asks for bearing a step's risk."""
        own, step = p * self.tilt(p) / 2, self.volatility.common_step
        return own if hedge is None else own + hedge * (hedge @ (self.aversion / 2 * step @ step.T))

    def draw(self, size: Size, seed: int, *, balanced: bool = True) -> Noise:
        generator, m = torch.Generator().manual_seed(seed), self.game.state_dim
        normals = balanced_normals if balanced else independent_normals
        own, common = normals((1 + self.dates, size.populations, m, size.agents), generator), None
        if self.game.rho > 0:
            paths = normals((1 + self.dates, 1, m, size.populations), generator)[1:].to(self.like)
            common = self.volatility.common_shocks(paths)
        initial = shards.own_share(self._initial_states(own[0], seed))
        steps = shards.own_share(own[1:].mT).mT.to(self.like).contiguous()
        return Noise(initial, self.volatility.own_shocks(steps), common)

    def start(self, size: Size, seed: int) -> Tensor:
        """X₀ alone."""
        shape = (2, size.populations, self.game.state_dim, size.agents)
        return self._initial_states(balanced_normals(shape, torch.Generator().manual_seed(seed))[0], seed)

    def _initial_states(self, normal: Tensor, seed: int) -> Tensor:
        # The base class's law uses the normals. One that replaces it may draw from torch's own generator.
        game = as_written(self.game)
        replaced = sum("initial_state" in vars(owner) for owner in (game, *type(game).__mro__)) > 1
        with global_generator_seeded(seed, self.like) if replaced else nullcontext():
            x = self.game.initial_state(normal.mT.to(self.like))
        if not isinstance(x, Tensor) or x.shape != normal.mT.shape or not x.isfinite().all():
            raise InputError("initial_state must return finite states, shaped like its argument.")
        return x.to(self.like).mT.contiguous().mT
