"""Where the control moves the volatility, the Hamiltonian is b·p + tr(σσᵀΓ)/2 + f.

Γ is the mean Hessian of the value where the step lands, as p is its mean gradient. Its entries follow p in
the costate: those on the diagonal if the components' noises are independent, and else all pairs.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from stackelberg_mfg.engine.dynamics import Dynamics
from stackelberg_mfg.equations.hamiltonian import Hamiltonian, derivative, per_agent
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.particles.costate_scale import CostateScale
from stackelberg_mfg.particles.sigma import Sigma
from stackelberg_mfg.particles.trial_runs import Arguments

# Γ's first guess as a multiple of the costs' curvature, and its floor as a share of that guess.
_CAUTION, _LEAST_SHARE = 2, 1e-6
# The largest tolerance for risk, as a multiple of the population's median.
_BOLDEST = 5

SigmaAt = Callable[[Tensor, Tensor, Tensor, Population, Tensor], Sigma]


@torch.enable_grad()
def reads_control(sigma: SigmaAt, arguments: Arguments) -> bool:
    values = sigma(*arguments).values
    unequal = torch.linspace(1, 2, values.numel(), dtype=torch.float32).to(values).view(values.shape)
    return bool(derivative(values * unequal, arguments[2], graph=False).any())


class Hessian:
    """Quadratic forms in Γ's entries: ½ uᵀΓu is `products(u)` · Γ."""

    def __init__(self, m: int, independent: bool, like: Tensor) -> None:
        pairs = torch.arange(m).expand(2, -1) if independent else torch.triu_indices(m, m)
        self.m, self.independent, (self.rows, self.columns) = m, independent, pairs.to(like.device)
        self.diagonal = self.rows == self.columns
        self.halves = 1 - self.diagonal.to(like) / 2
        # One for the entries of the whole matrix that are not held.
        self.others = (1 - torch.eye(m).to(like)) * independent

    def products(self, moves: Tensor) -> Tensor:
        return (
            moves.square() / 2
            if self.independent
            else moves[..., self.rows] * moves[..., self.columns] * self.halves
        )

    def covariances(self, sigma: Sigma) -> Tensor:
        """The mean `products` of σ times standard normals."""
        if self.independent:
            return sigma.variances() / 2
        return (sigma.values @ sigma.values.mT)[..., self.rows, self.columns] * self.halves

    def displacement(self, psi: Tensor, pull: Tensor) -> Tensor:
        """The δ that tests Γ: if `pull` is a shock s over its covariance, δᵀΓs has the mean `psi` · Γ."""
        if self.independent:
            return psi * pull
        half = torch.zeros_like(pull).index_add(-1, self.rows, psi * pull[..., self.columns] / 2)
        return half.index_add(-1, self.columns, psi * pull[..., self.rows] / 2)


class SecondOrderHamiltonian(Hamiltonian):
    """Its `drift` is b, followed by what multiplies Γ."""

    def __init__(self, dynamics: Dynamics, sigma: SigmaAt, arguments: Arguments, unit: Tensor) -> None:
        game, motion = dynamics.game, dynamics.drift
        self.hessian = hessian = Hessian(game.state_dim, sigma(*arguments).independent, dynamics.like)

        def moments(t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
            drift = motion(t, x, alpha, mu, lam).expand_as(x)
            return torch.cat([drift, hessian.covariances(sigma(t, x, alpha, mu, lam))], -1)

        super().__init__(game, moments, dynamics.like)
        self._arguments, self._unit = arguments, unit

    def best(
        self,
        t: Tensor,
        x: Tensor,
        p: Tensor,
        mu: Population,
        lam: Tensor,
        guess: Tensor,
        through: Tensor | None = None,
    ) -> Tensor:
        """A costate without Γ, as trials before training have, gets the first guess."""
        if p.shape[-1] == self.hessian.m:
            p = torch.cat([p, self.first_guess.expand(*p.shape[:-1], -1)], -1)
        return super().best(t, x, self._convex(p, mu), mu, lam, guess, through)

    @cached_property
    @torch.no_grad()
    def first_guess(self) -> Tensor:
        """A multiple of the costs' own curvature at the start. At Γ = 0 an investor takes any risk."""
        game, (t, x, alpha, mu, lam) = self.game, self._arguments

        def cost(x: Tensor) -> Tensor:
            running, terminal = game.running_cost(t, x, alpha, mu, lam), game.terminal_cost(x, mu, lam)
            return (per_agent(running, x) * game.T + per_agent(terminal, x)).double()

        here, steps = cost(x), torch.diag(self._unit / 4)
        bends = torch.stack(
            [(cost(x + step) + cost(x - step) - 2 * here).abs().nanmedian() for step in steps]
        )
        known = (bends > 100 * torch.finfo(x.dtype).eps * here.abs().nanmedian()) & bends.isfinite()
        curvatures = _CAUTION * torch.where(known, 16 * bends, 1).to(x) / self._unit**2
        noisy = (self.drift(t, x, alpha, mu, lam)[..., self.hessian.m :] != 0).flatten(0, -2).any(0)
        return curvatures[self.hessian.rows] * (self.hessian.diagonal & noisy)

    def scale(self) -> CostateScale:
        hessian, level = self.hessian, self.first_guess
        slope = (self._unit[hessian.rows] * self._unit[hessian.columns]).rsqrt()
        return CostateScale(level, slope, ((self._critical == 0) & (level > 0)).to(level))

    def _convex(self, costate: Tensor, mu: Population) -> Tensor:
        """With a floor under Γ's diagonal, a little above where an unbounded control would have no minimum.

        The true Γ is above that point, but a network's need not be, early in training or far out. An investor
        takes risk in proportion to |p| / Γ, so the floor keeps that within a multiple of its median.
        """
        hessian, critical = self.hessian, self._critical
        if critical.isinf().all():
            return costate
        p, gamma = costate[..., : hessian.m], costate[..., hessian.m :]
        slopes, least = p.abs()[..., hessian.rows], self.first_guess * _LEAST_SHARE
        tolerances = shards.gather(mu._of_members((slopes / gamma.maximum(least)).detach())).nan_to_num(
            0, 0, 0
        )
        boldest = _BOLDEST * tolerances.median(-2, keepdim=True).values
        floor = least + slopes * torch.where(boldest > 0, 1 / boldest, 0) - 0.9 * critical
        return torch.cat([p, gamma.maximum(floor)], -1)

    @cached_property
    @torch.no_grad()
    def _critical(self) -> Tensor:
        """How negative each entry of Γ may be, before it outweighs the running cost's curvature."""
        (t, x, alpha, mu, lam), m = self._arguments, self.hessian.m
        low, high = self.bounds or (self.neutral - torch.inf, self.neutral + torch.inf)
        critical = torch.full_like(self.first_guess, torch.inf)
        for step in torch.diag(torch.where(high.isinf(), 1, -low.isinf().to(low))):
            controls = [alpha + size * step for size in (1, 2, 3)]
            costs = _bend([per_agent(self.game.running_cost(t, x, own, mu, lam), x) for own in controls])
            risks = _bend([self.drift(t, x, own, mu, lam)[..., m:] for own in controls])
            ratios = torch.where(risks > 0, costs.clamp_min(0)[..., None] / risks, torch.inf)
            critical = critical.minimum(ratios.nan_to_num(torch.inf, torch.inf).flatten(0, -2).amin(0))
        return critical.where(self.hessian.diagonal, torch.inf)


def _bend(values: list[Tensor]) -> Tensor:
    """The second difference, or zero where that is rounding."""
    first, middle, last = values
    bend = first - 2 * middle + last
    return bend.where(bend.abs() > 100 * torch.finfo(bend.dtype).eps * (first.abs() + last.abs()), 0)
