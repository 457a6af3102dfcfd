"""Small made-up arguments for a game's equations: to check them, and to see how much memory they take."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.equations.bounds import Bounds, inside
from stackelberg_mfg.equations.population import Population, StateShares
from stackelberg_mfg.particles.engine import ParticleEngine

SIGNATURES = {
    "drift": "t x alpha mu lam",
    "running_cost": "t x alpha mu lam",
    "principal_running_cost": "t x alpha mu lam",
    "terminal_cost": "x mu lam",
    "principal_terminal_cost": "x mu lam",
    "minimiser": "t x p mu lam",
    "statistics": "mu",
}


@dataclass(frozen=True)
class Probe:
    """Shapes are (dates, populations, agents, components). `others` and `their_controls` make up μ."""

    engine: Engine
    t: Tensor
    x: Tensor
    alpha: Tensor
    p: Tensor
    lam: Tensor
    others: Tensor
    their_controls: Tensor
    shares: Tensor | None

    @classmethod
    def draw(cls, engine: Engine, dates: int, populations: int, agents: int, seed: int = 0) -> "Probe":
        generator, game, shares = torch.Generator().manual_seed(seed), engine.game, None

        def normal(*shape: int) -> Tensor:
            return torch.randn(dates, populations, *shape, generator=generator).to(engine.like)

        def within(bounds: Bounds | None, rows: int, length: int) -> Tensor:
            centre = inside(bounds, engine.like.new_zeros(length))
            if bounds is None:
                return normal(rows, length) / 2
            half_range = ((bounds[1] - bounds[0]) / 2).nan_to_num(posinf=1.0)
            return (centre + half_range * normal(rows, length).tanh()).clamp(*bounds)

        if isinstance(engine, ParticleEngine):
            x = (
                engine.start(Size(agents, populations), seed)
                + normal(agents, game.state_dim) * engine.unit / 20
            )
        else:
            agents = game.state_dim
            x = torch.eye(agents).to(engine.like).expand(dates, populations, -1, -1)
            shares = normal(agents, 1).softmax(-2)
        t = engine.times[torch.linspace(0, engine.dates - 1, dates).long()]
        alpha = within(engine.hamiltonian.bounds, agents, game.control_dim)
        lam = within(engine.policy_bounds, 1, game.policy_dim)
        return cls(engine, t, x, alpha, normal(agents, game.state_dim), lam, x, alpha, shares)

    def population(self, controls: bool = True) -> Population:
        engine = self.engine
        step = (lambda: (self.others, engine.step_volatility)) if isinstance(engine, ParticleEngine) else None
        theirs = self.their_controls if controls else None
        if self.shares is not None:
            return StateShares(self.others, theirs, self.shares)
        return Population(self.others, theirs, last_step=step)

    def call(self, name: str) -> Any:
        names = SIGNATURES[name].split()
        values = [self.population("t" in names) if n == "mu" else getattr(self, n) for n in names]
        return getattr(self.engine if name == "drift" else self.engine.game, name)(*values)

    def hamiltonian(self, alpha: Tensor) -> Tensor:
        return self.engine.hamiltonian(self.t, self.x, alpha, self.p, self.population(), self.lam)

    def best_control(self) -> Tensor:
        guess = self.engine.hamiltonian.neutral.expand_as(self.alpha)
        return self.engine.hamiltonian.best(self.t, self.x, self.p, self.population(), self.lam, guess)

    def select(self, date: int, populations: slice) -> "Probe":
        """One date, without the date axis, as the loop over time passes it."""
        names = ["x", "alpha", "p", "lam", "others", "their_controls"] + ["shares"] * (
            self.shares is not None
        )
        return replace(
            self, t=self.t[date], **{name: getattr(self, name)[date, populations] for name in names}
        )

    def with_gradients(self) -> "Probe":
        names = ("x", "alpha", "lam", "others", "their_controls")
        leaves: dict[str, Any] = {name: getattr(self, name).clone().requires_grad_() for name in names}
        return replace(self, **leaves)
