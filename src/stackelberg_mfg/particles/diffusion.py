"""A diffusion on its time grid: its drift, its initial law and its noise."""

from contextlib import nullcontext, suppress
from functools import cached_property

import torch
from torch import Tensor

from stackelberg_mfg.engine.dynamics import Dynamics
from stackelberg_mfg.engine.noise import Noise, Size
from stackelberg_mfg.equations.declarations import declares
from stackelberg_mfg.equations.global_generator import global_generator_seeded
from stackelberg_mfg.equations.payment import Payment
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.protocol import DiffusionEquations
from stackelberg_mfg.equations.risk import aversion_of
from stackelberg_mfg.equations.state_bounds import StateBounds, absorbs
from stackelberg_mfg.equations.typed import own_dim
from stackelberg_mfg.equations.units import Scale
from stackelberg_mfg.equations.view import as_written
from stackelberg_mfg.equations.volatility import constant_volatility, volatility_at
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.costate_scale import CostateScale, is_insatiable, signed_slopes
from stackelberg_mfg.particles.hessian import Hessian, SecondOrderHamiltonian, reads_control
from stackelberg_mfg.particles.normals import balanced_normals, independent_normals, negated
from stackelberg_mfg.particles.sigma import Sigma
from stackelberg_mfg.particles.trial_runs import Arguments, TrialRuns, moves_beyond_noise, trial_arguments
from stackelberg_mfg.particles.type_sample import by_type
from stackelberg_mfg.particles.volatility import Volatility
from stackelberg_mfg.particles.walls import Walls

_TRIAL_AGENTS = 16
# The unit of a type's number: so small that no trial move of the state turns an agent into another type.
_LABEL_UNIT = 1e-3


class Diffusion(Dynamics):
    game: DiffusionEquations

    def __init__(self, game: DiffusionEquations, like: Tensor) -> None:
        super().__init__(game, like)
        self.aversion, self.varying = aversion_of(game), declares(game, "volatility")
        bounds = StateBounds.of(game, like)
        self.state_bounds = None if bounds is None else (bounds.low, bounds.high)
        # Whether a step is its drift plus a shock that is known in advance.
        self.additive = not self.varying and bounds is None
        self.volatility = Volatility(
            game, self._noises() if self.varying else constant_volatility(game, like)
        )
        sample = self.start(Size(256), 0)[0]
        self.origin, differs = sample.mean(0), (sample != sample[0]).any(0)
        self.random_start, self.noise_variance = bool(differs.any()), self._noise_variance()
        chosen_noise = self._volatility_reads_control()
        self.unit = self._unit((differs * sample.var(0) + self.noise_variance).sqrt(), chosen_noise)
        self.walls = None if bounds is None else Walls(bounds, self.unit)
        self.hessian: Hessian | None = None
        if chosen_noise:
            second_order = SecondOrderHamiltonian(self, self.sigma_at, self._trial_arguments(0.5), self.unit)
            self.hamiltonian, self.hessian = second_order, second_order.hessian
            # The trials have measured any market without Γ.
            vars(self).pop("market", None)

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.game.drift(t, x, alpha, mu, lam)

    def sigma(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """Shaped (..., m, d)."""
        return volatility_at(self.game, t, x, alpha, mu, lam) if self.varying else self.volatility.sigma

    def sigma_at(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Sigma:
        """The game's `volatility`."""
        return Sigma.of(self.game.volatility(t, x, alpha, mu, lam), x)

    def costate_scale(self) -> CostateScale | None:
        """For a new strategy. None if the network's outputs are p itself."""
        if self.additive:
            return None
        hamiltonian, arguments, level = (
            self.hamiltonian,
            self._trial_arguments(0.5),
            torch.zeros_like(self.unit),
        )
        gamma = hamiltonian.scale() if isinstance(hamiltonian, SecondOrderHamiltonian) else None
        # A payment, or absorption, can give the value any slope.
        if not (self.game.payment or absorbs(self.game)) and (
            (gamma and gamma.signed.any()) or is_insatiable(hamiltonian, arguments)
        ):
            level = signed_slopes(hamiltonian, arguments, self.unit, self.state_bounds)
        p = CostateScale(level, torch.ones_like(level), (level != 0).to(level))
        if gamma:
            return CostateScale(*map(torch.cat, zip(p, gamma, strict=True)))
        return p if level.any() else None

    def within_bounds(self, x: Tensor) -> Tensor:
        return x if self.state_bounds is None else x.clamp(*self.state_bounds)

    @cached_property
    def noiseless_effort(self) -> bool:
        if not self.varying and self.volatility.rank == self.game.state_dim:
            return False
        with suppress(Exception):
            return moves_beyond_noise(self.drift, self.sigma, self._trial_arguments(0.5), self.unit)
        return False

    @property
    def integrable(self) -> bool:
        """Whether each step has a shock that is known in advance, and that blurs whatever effort does."""
        return self.additive and not self.noiseless_effort

    @cached_property
    def movable(self) -> Tensor:
        """For each component, whether noise or some control moves it."""
        noisy = self.noise_variance > 0
        return noisy if noisy.all() else noisy | (self._trial_runs is None or self._trial_runs.movable)

    def least_spread(self, spread: Tensor) -> Tensor:
        return spread.where(spread > self.unit / 50, self.unit / 4)

    @cached_property
    def payment(self) -> Payment:
        return Payment(self.game)

    def first_agents(self) -> tuple[Tensor, Population]:
        x = self.start(Size(32), 0)
        return x, Population(x)

    def draw(self, size: Size, seed: int, *, balanced: bool = True, mirrored: bool = False) -> Noise:
        generator, m, d = torch.Generator().manual_seed(seed), self.game.state_dim, len(self.volatility.sigma)
        normals = balanced_normals if balanced else independent_normals
        normals = negated(normals) if mirrored else normals
        # The last row of a game with types holds their numbers, and no noise.
        rows = max(m, d + bool(own_dim(self.game) < m and self.volatility.sigma[:, -1].any()))
        own = by_type(self.game, normals, balanced)(
            (1 + self.dates, size.populations, rows, size.agents), generator
        )
        common = None
        if self.game.rho > 0:
            paths = normals((1 + self.dates, 1, d, size.populations), generator)[1:].to(self.like)
            common = self.volatility.common_shocks(paths)
        initial = shards.own_share(self._initial_states(own[0, :, [*range(m - 1), -1]], seed))
        steps = shards.own_share(own[1:, :, :d].mT).mT.to(self.like).contiguous()
        return Noise(initial, self.volatility.own_shocks(steps), common, seed)

    def start(self, size: Size, seed: int) -> Tensor:
        """X₀ alone."""
        shape = (2, size.populations, self.game.state_dim, size.agents)
        normals = by_type(self.game, balanced_normals, balanced=True)
        return self._initial_states(normals(shape, torch.Generator().manual_seed(seed))[0], seed)

    @cached_property
    def normal_start(self) -> Scale | None:
        """The mean and the deviations of X₀, unless the game has a law of its own."""
        if self._has_own_start:
            return None
        mean, one = (
            self.game.initial_state(torch.full_like(self.origin, v)[None, None])[0, 0] for v in (0, 1)
        )
        return Scale(mean.to(self.like), (one - mean).to(self.like))

    @property
    def _has_own_start(self) -> bool:
        game = as_written(self.game)
        return sum("initial_state" in vars(owner) for owner in (game, *type(game).__mro__)) > 1

    def _initial_states(self, normal: Tensor, seed: int) -> Tensor:
        # The base class's law uses the normals. One that replaces it may draw from torch's own generator.
        with global_generator_seeded(seed, self.like) if self._has_own_start else nullcontext():
            x = self.game.initial_state(normal.mT.to(self.like))
        if not isinstance(x, Tensor) or x.shape != normal.mT.shape or not x.isfinite().all():
            raise InputError("initial_state must return finite states, shaped like its argument.")
        return self.within_bounds(x.to(self.like)).mT.contiguous().mT

    # These trials come before the checks, which explain any equation that fails in them.

    @torch.no_grad()
    def _noise_variance(self) -> Tensor:
        """What noise would add to each component's variance by T, if agents stayed where they start."""
        if not self.varying:
            return self.volatility.sigma.square().sum(1) * self.game.T
        with suppress(Exception):
            variances = self.sigma(*self._trial_arguments(0.0)).square().sum(-1).nan_to_num(0, 0, 0)
            return variances.flatten(0, -2).mean(0).expand_as(self.origin) * self.game.T
        return torch.ones_like(self.origin)

    def _noises(self) -> Tensor:
        """The identity, with a row for each column of `volatility`."""
        few, count = self._few, self.game.state_dim
        with suppress(Exception):
            count = self.sigma(*trial_arguments(self, few, self._crowd, 0.0)).shape[-1]
        return torch.eye(count).to(self.like)

    def _volatility_reads_control(self) -> bool:
        with suppress(Exception):
            return self.varying and reads_control(self.sigma_at, self._trial_arguments(0.5))
        return False

    def _unit(self, spread: Tensor, chosen_noise: bool) -> Tensor:
        """`spread` is what each component would have at T without any drift.

        Agents who choose their noise may spread far more. A component without noise is also measured by how
        far it travels and, if nothing moves it, by its size.
        """
        own = torch.arange(len(spread), device=spread.device) < own_dim(self.game)
        if chosen_noise and self._trial_runs:
            spread = spread.maximum(self._trial_runs.spread())
        if (noiseless := own & (self.noise_variance == 0)).any() and self._trial_runs:
            reach, rounding = self._trial_runs.reach(), 100 * torch.finfo(spread.dtype).eps
            spread = spread.maximum(reach * (noiseless & (reach > rounding * self.origin.abs())))
        size = self.origin.abs().where(self.origin != 0, 1)
        return spread.where(spread > 0, size).where(own, _LABEL_UNIT)

    @cached_property
    def _few(self) -> Tensor:
        return self.start(Size(_TRIAL_AGENTS), 0)[0]

    @cached_property
    def _trial_runs(self) -> TrialRuns | None:
        with suppress(Exception):
            return TrialRuns(self, self._few, self.sigma, self._crowd, self.state_bounds)
        return None

    def _trial_arguments(self, scatter: float) -> Arguments:
        return trial_arguments(self, self._few, self._crowd, scatter)

    def _crowd(self, t: Tensor, x: Tensor, alpha: Tensor | None, lam: Tensor) -> Population:
        return self.at_rest(Population(x, alpha))
