"""The answer's control, played on the engine by a population that need not be the equilibrium's.

The control is `Solution.control`: a function of time and an agent's own state, for which she takes the crowd
to be the mean field. Under common noise it also reads the crowd that is there. A correction may be added.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.analysis.diffusions.grid_strategy import GridStrategy
from stackelberg_mfg.analysis.finding import NotApplicable
from stackelberg_mfg.analysis.subject import Subject
from stackelberg_mfg.analysis.wage import is_topped_up
from stackelberg_mfg.bellman.answer import BellmanAnswer
from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.noise import Noise, Size, seed_of
from stackelberg_mfg.engine.rollout import Rollout
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.engines import engine_for
from stackelberg_mfg.equations.declarations import declared, declares
from stackelberg_mfg.equations.hamiltonian import derivative, per_agent
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.equations.shared import has_market, has_stock
from stackelberg_mfg.equations.typed import typed
from stackelberg_mfg.equations.units import Units
from stackelberg_mfg.equations.view import View
from stackelberg_mfg.networks.encoders import FixedEncoder
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solvers.strategy_answer import StrategyAnswer


class Choice(NamedTuple):
    """The control that is recommended on one date, and the Hamiltonian's arguments."""

    t: Tensor
    x: Tensor
    alpha: Tensor
    p: Tensor
    mu: Population
    lam: Tensor


# What agents add to the recommended control on a date.
Correction = Callable[[int, Choice], Tensor]


class _Unpaid(View):
    """Costs as plain means, for those who work out the payment themselves."""

    payment, payment_bounds, risk = False, None, None


class _Choosing(View):
    """A Hamiltonian whose control is given."""

    def __init__(self, hamiltonian: Any, control: Callable[..., Tensor]) -> None:
        super().__init__(hamiltonian)
        self.control = control


class Play:
    """All is in the engine's units."""

    def __init__(self, subject: Subject) -> None:
        answer, self.seed, self.game = subject.answer, subject.settings.seed, subject.game
        self.grid: GridStrategy | None = None
        self.equations: Any
        if isinstance(answer, StrategyAnswer):
            self.engine, self.strategy, self.units = answer.engine, answer.strategy, answer.units
            self.equations = answer.engine.game
        else:
            assert isinstance(answer, BellmanAnswer)
            self.equations, self.units = answer.game, Units.identity(answer.game)
            self.engine = engine_for(_Unpaid(answer.game), torch.empty(0, dtype=torch.float64))
            self.grid = GridStrategy(answer, self.engine)
            self.strategy = self.grid.strategy()
        self.size = self.engine.sizing().default_size(Settings(solver="lagrangian"))
        self.common_noise = self.size.populations > 1
        self.worth = answer.score.control_benefit / self.units.agent_cost.unit
        self.unpaid = engine_for(_Unpaid(self.engine.game), self.engine.like)
        self.unpaid.hamiltonian.coupled = self.engine.hamiltonian.coupled

        # The equilibrium, which stands for the mean field from here on.
        self.limit: list[Choice] = []
        with torch.no_grad():
            noise = self.draw(self.size, 0)
            rollout, self.limit = self.rollout(self.engine, self.strategy, noise)
        self.final = Population(rollout.states[-1])

    def draw(self, size: Size, index: int, **kind: bool) -> Noise:
        return self.engine.draw(size, seed_of(self.seed, "analysis", index), **kind)

    def rollout(
        self, engine: Engine, strategy: Strategy, noise: Noise, correction: Correction | None = None
    ) -> tuple[Rollout, list[Choice]]:
        hamiltonian, choices, added = engine.hamiltonian, dict[int, Choice](), dict[int, Tensor]()
        agents = noise.initial.shape[1]

        def control(t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor, *start: Any) -> Tensor:
            # A market asks several times on a date, at ever better prices.
            date, bounds = round(float(t) / engine.dt), hamiltonian.bounds
            if self.grid and not engine.market:
                alpha = self.grid.control(date, x)
            elif self.limit and not self.common_noise:
                usual = self.limit[date].mu
                guess = hamiltonian.neutral.expand(*x.shape[:-1], -1) if start[0] is None else start[0]
                alpha = hamiltonian.best(t, x, p, usual._sharing(mu._price, usual._stock), lam, guess)
            else:
                alpha = hamiltonian.control(t, x, p, mu, lam, *start)
            # Any further rows stand for absorbed shares of the agents.
            own = slice(None), slice(agents)
            choices[date] = Choice(t, x[own], alpha[own], p[own], mu._with_controls(alpha), lam[own])
            if correction and date not in added:
                change = self.scales[date] * correction(date, choices[date])
                added[date] = torch.nn.functional.pad(change, (0, 0, 0, x.shape[1] - agents))
            played = alpha + added[date] if correction else alpha
            return played if bounds is None else played.clamp(*bounds)

        steered: Any = copy.copy(engine)
        steered.hamiltonian, steered.market = _Choosing(hamiltonian, control), engine.market
        return steered.rollout(strategy, noise), list(choices.values())

    def costs(self, noise: Noise, correction: Correction | None = None) -> tuple[Tensor, Rollout]:
        """Each agent's cost less her payment's utility, shaped (populations, agents), up to what she cannot
        change. Σ z·ΔW is taken out, which has mean zero and is most of the noise."""
        explicit = self.strategy.explicit
        rollout, choices = self.rollout(
            self.unpaid if explicit else self.engine, self.strategy, noise, correction
        )
        costs = -rollout.residuals().view(noise.initial.shape[:2])
        if self.grid and self.equations.payment:
            costs = costs - self.equations.utility(self.grid.payment(rollout.states[-1]))
        return costs - self._explicit_payment(rollout, choices) if explicit else costs, rollout

    def principal_cost(self, noise: Noise) -> Tensor:
        """In each population."""
        rollout, game = self.rollout(self.engine, self.strategy, noise)[0], self.engine.game
        if is_topped_up(game):
            return rollout.principal_cost + rollout.top_up(rollout.agent_cost - game.kappa)
        return rollout.principal_cost + (self.grid.payment(rollout.states[-1]).mean(1) if self.grid else 0)

    def _explicit_payment(self, rollout: Rollout, choices: list[Choice]) -> Tensor:
        """g − Y[T], as the principal reads it off one agent's path, taking the crowd to be the mean field."""
        engine, states = self.engine, rollout.states
        total = per_agent(engine.game.terminal_cost(states[-1], self.final, rollout.policy[-1]), states[-1])
        for own, limit, landing in zip(choices, self.limit, states[1:], strict=True):
            hamiltonian = engine.hamiltonian(own.t, own.x, own.alpha, own.p, limit.mu, own.lam)
            total = total + hamiltonian * engine.dt - (own.p * (landing - own.x)).sum(-1)
        return total

    def require_costs(self) -> None:
        """Refuse a game that `costs` does not describe."""
        if declared(self.game, "risk"):
            raise NotApplicable("a risk-sensitive agent's cost is no mean over paths")
        plain = not (declared(self.game, "state_bounds") or declares(self.equations, "volatility"))
        plain &= not (has_market(self.game) or has_stock(self.game))
        if self.strategy.explicit and (self.common_noise or self.strategy.reads_value or not plain):
            raise NotApplicable(
                "the explicit payment of this game is defined only along the equilibrium's population "
                "(solver=lagrangian learns one that is defined everywhere)"
            )

    @torch.enable_grad()
    def curvatures(self, choice: Choice) -> Tensor:
        """Of each agent's Hamiltonian, along each component of her control."""
        alpha = choice.alpha.detach().requires_grad_()
        slope = derivative(self.engine.hamiltonian(*choice._replace(alpha=alpha)), alpha, graph=True)
        bends = [derivative(slope[..., i], alpha, graph=False)[..., i] for i in range(alpha.shape[-1])]
        return torch.stack(bends, -1).abs().nan_to_num(0, 0, 0)

    @cached_property
    def usual_curvatures(self) -> Tensor:
        """In the equilibrium, shaped (dates, agents, components)."""
        return torch.stack([self.curvatures(choice).flatten(0, 1) for choice in self.limit])

    @cached_property
    def scales(self) -> Tensor:
        """For each date and component, a change of control that costs about ½ per unit of time."""
        usual = self.usual_curvatures
        curvature = usual.where(usual > 0, torch.nan).nanmedian(1).values.nan_to_num(0)
        least = 1e-3 * curvature.amax(0)
        return curvature.maximum(torch.where(least > 0, least, 1.0)).rsqrt()

    def inputs(self, choice: Choice) -> Tensor:
        """What an agent's control reads, shaped (populations, inputs, agents)."""
        if not self.common_noise:
            return choice.x.mT
        statistics = self.equations.statistics(choice.mu)
        return torch.cat([choice.x, statistics.expand(-1, choice.x.shape[1], -1)], -1).mT

    def encoder(self) -> FixedEncoder:
        """The default solver's features of those inputs, measured from the equilibrium's mean and spread."""
        engine = self.unpaid
        architecture = Architecture("feedforward", "t", engine.sizing().default_width(Settings()), 4)
        encoder = engine.new_strategy(architecture, 0, False, None, False).response.encoder
        assert isinstance(encoder, FixedEncoder)
        inputs = torch.stack([self.inputs(choice) for choice in self.limit])
        centre, variance = encoder.statistics(inputs, over_agents)
        encoder.standardise(variance, centre)
        return encoder

    def membership(self, x: Tensor) -> Tensor:
        """The indicator of each agent's type, shaped (..., agents, types)."""
        view = typed(self.equations)
        return torch.eye(view.count).to(x)[view.labels(x)] if view else torch.ones_like(x[..., :1])

    def mean(self, values: Tensor, x: Tensor) -> Tensor:
        """Over agents in these states, among whom a rare type may be overrepresented."""
        membership, view = self.membership(x).flatten(0, 1), typed(self.equations)
        means = values.flatten() @ membership / membership.sum(0)
        return means @ view.shares.to(x) if view else means[0]


def over_agents(values: Tensor) -> Tensor:
    return values.mean((-3, -1), keepdim=True)
