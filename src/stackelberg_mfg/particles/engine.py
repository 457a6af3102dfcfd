"""The engine for diffusions: a population of interacting particles."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from stackelberg_mfg.engine.interface import Engine, Multiplier, Rollout
from stackelberg_mfg.engine.noise import Noise, Size, balanced_normals, independent_normals
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.networks.network import Run
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.accounts import Accounts
from stackelberg_mfg.particles.paths import Moment, Outsiders, Walk

if TYPE_CHECKING:
    from stackelberg_mfg.models.game import Game

# How far twins are pushed in all, as a share of the state's spread: small, yet far above rounding.
_PUSH = 0.01


class ParticleEngine(Engine):
    exact = False
    game: "Game"

    def __init__(self, game: "Game", like: Tensor) -> None:
        super().__init__(game, like)
        sigma = torch.as_tensor(game.sigma, dtype=like.dtype, device=like.device)
        self.sigma = sigma if sigma.ndim == 2 else torch.diag(sigma.expand(game.state_dim))
        self.step_volatility = self.sigma * math.sqrt((1 - game.rho**2) * self.dt)
        sample = self.start(Size(256), 0)[0]
        self.origin = sample.mean(0)
        # The spread that noise alone would give each component by T.
        self.unit = (sample.var(0) + self.sigma.square().sum(1) * game.T).sqrt()
        self.random_start = bool((sample != sample[0]).any())

    def drift(self, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
        return self.game.drift(t, x, alpha, mu, lam)

    def draw(self, size: Size, seed: int, *, balanced: bool = True) -> Noise:
        generator = torch.Generator().manual_seed(seed)
        normals = balanced_normals if balanced else independent_normals
        m, rho = self.game.state_dim, self.game.rho
        own = normals((1 + self.dates, size.populations, m, size.agents), generator)
        common = None
        if rho > 0:
            paths = normals((1 + self.dates, 1, m, size.populations), generator)[1:].to(self.like)
            common = (self.sigma * (rho * math.sqrt(self.dt)) @ paths).permute(0, 3, 1, 2)
        initial = shards.own_share(self._initial_states(own[0], seed))
        steps = shards.own_share(own[1:].mT).mT.to(self.like).contiguous()
        steps = self.step_volatility * steps if m == 1 else self.step_volatility @ steps
        return Noise(initial, steps.mT, common)

    def start(self, size: Size, seed: int) -> Tensor:
        """X₀ alone."""
        shape = (2, size.populations, self.game.state_dim, size.agents)
        return self._initial_states(balanced_normals(shape, torch.Generator().manual_seed(seed))[0], seed)

    def _initial_states(self, normal: Tensor, seed: int) -> Tensor:
        # A game may ignore the normals and draw from torch's own generator, so that is seeded too.
        with torch.random.fork_rng(devices=[] if self.like.is_cpu else [self.like.device]):
            torch.default_generator.manual_seed(seed)
            x = self.game.initial_state(normal.mT.to(self.like))
        if not isinstance(x, Tensor) or x.shape != normal.mT.shape or not x.isfinite().all():
            raise InputError("initial_state must return finite states, shaped like its argument.")
        return x.to(self.like).mT.contiguous().mT

    def inputs(self, x: Tensor, mu: Population | None, y: Tensor | None = None) -> Tensor:
        """What a network reads, shaped (populations, inputs, agents)."""
        parts = [x.mT]
        if mu is not None:
            parts.append(self.game.statistics(mu).mT.expand(-1, -1, x.shape[1]))
        if y is not None:
            parts.append(y.mT)
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def policy(self, strategy: Strategy, run: Run | None, date: int, x: Tensor, mu: Population) -> Tensor:
        """λ on one date, for a policy that reads more than time."""
        if callable(strategy.rule):
            return strategy.rule(self.times[date], x, mu).expand(*x.shape[:-1], self.game.policy_dim)
        assert run is not None
        if strategy.policy_reads == "t_mu":
            lam = run(date, self.game.statistics(mu).mT)
        else:
            lam = run(date, self.inputs(x, mu if strategy.policy_reads == "t_x_mu" else None))
        return lam if self.policy_bounds is None else lam.clamp(*self.policy_bounds)

    def rollout(self, strategy: Strategy, noise: Noise, multiplier: Multiplier | None = None) -> Rollout:
        if multiplier is None:
            return self.summarise(Accounts(Walk(self, strategy, noise)))
        # With Λ = Σ ψ·ΔW, integration by parts turns E[ΛR] into the derivative of E[R] as the noise is
        # pushed along ψ. Twins of the members take that push, which has far less variance than Λ·R.
        populations, members, _ = noise.initial.shape
        ranks = shards.world_size()
        twins = twin_count(Size(members * ranks, populations), self.game.state_dim) // ranks
        epsilon = _PUSH * self.unit.mean().item() / (multiplier.size * self.game.T)
        outsiders = Outsiders(torch.arange(twins), _push_along(multiplier.weight * (epsilon * self.dt)))
        accounts = Accounts(Walk(self, strategy, noise, outsiders))
        residual = accounts.accrued + accounts.utility + accounts.curvature_term(whole=True)
        rollout = self.summarise(accounts)
        change = (residual[:, members:] - residual[:, :twins]).mean()
        # Σ z·ΔW has mean zero whatever z is, so its gradient in z's weights is pure noise: take it out.
        unhedged = strategy.response.in_time(strategy.response.weight - multiplier.hedged_with)
        change = shards.average(change - (unhedged * _hedge_sensitivity(accounts.walk, twins)).sum())
        rollout.multiplier_term = change / (epsilon * self.game.T)
        return rollout

    def summarise(self, accounts: Accounts) -> Rollout:
        walk, members = accounts.walk, accounts.walk.members

        def penalty(function: Callable[[Tensor], Tensor] | None) -> Tensor:
            return walk.mean((function or torch.square)(accounts.residual)).mean()

        def stakes() -> Tensor:
            arguments = accounts.t, accounts.x, walk.controls, walk.gradients, accounts.mu, accounts.lam
            return walk.mean(self.hamiltonian.stakes(*arguments).sum(0)).mean() * self.dt

        return Rollout(
            states=walk.states[:, :, :members],
            controls=walk.controls[:, :, :members],
            policy=walk.policy[:, :, :members],
            shares=None,
            principal_cost=accounts.principal_cost(),
            agent_cost=walk.mean(accounts.cost - accounts.utility),
            stakes=stakes,
            penalty=penalty,
            mean_value=lambda: walk.mean(accounts.values()).mean(1),
            gram=lambda name: _gram(walk, name),
            multiplier_term=self.like.new_zeros(()),
            shift=accounts.shift,
            accounts=accounts,
        )


def twin_count(size: Size, m: int) -> int:
    """Twins add little noise to the gradient, so a large population needs them for only some members."""
    wanted = max(size.agents // 2, (1024 if m == 1 else 512) // size.populations)
    return min(size.agents, wanted, max(8192 // size.populations, 64))


def _push_along(weight: Tensor) -> Callable[[Walk, Moment], tuple[Tensor, None]]:
    layers: list[Tensor] = []

    def push(walk: Walk, moment: Moment) -> tuple[Tensor, None]:
        response = walk.runs["response"]
        if not layers:
            layers.extend(response.layers_of(weight))
        return torch.bmm(layers[moment.date], response.features[-1]).mT * walk.is_outsider, None

    return push


@torch.no_grad()
def _hedge_sensitivity(walk: Walk, twins: int) -> Tensor:
    """The gradient, in z's last layer, of the twins' mean Σ z·ΔW less that of their members."""
    noise = walk.own_noise
    signed = torch.cat(
        [-noise[:, :, :twins], 0 * noise[:, :, twins : walk.members], noise[:, :, walk.members :]], 2
    )
    products = [torch.bmm(*pair) for pair in zip(walk.runs["response"].features, signed, strict=True)]
    return torch.stack(products).mean(1) / twins


@torch.no_grad()
def _gram(walk: Walk, name: str) -> Tensor:
    network = getattr(walk.strategy, name)
    if name not in walk.runs:
        gram: Tensor = network.gram(walk.states.new_ones(len(network.basis), 1, 1))
        return gram
    run = walk.runs[name]
    # The agents' equations are sums over the twins, so their Gram matrix is too.
    agents = len(walk.outsiders.twins) if walk.outsiders and name == "response" else walk.members
    if name != "payment":
        return run.network.gram(shards.average(run.moments(agents)))
    # A payment sums over dates, and its constant is the lump sum: so this is the form of its variance.
    features = torch.tensordot(network.basis.T, torch.stack(run.features)[..., : walk.members], 1)
    features = features.transpose(1, 2).flatten(2).flatten(0, 1).double()
    features = features - shards.average(features.mean(1, keepdim=True))
    return shards.average(features @ features.T / features.shape[1])[None]
