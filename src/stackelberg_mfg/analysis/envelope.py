"""The Lagrangian of an answer, as a function of the game.

Everything that was solved for stays as it is: the policy, the agents' unknowns, their adjoint and the noise.
The Lagrangian is stationary in all of those, so its derivative in a parameter is that of the optimal cost.
Only a policy that sits on a bound moves with that bound.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from stackelberg_mfg.analysis.finding import NotApplicable
from stackelberg_mfg.bellman.agent.control_problem import Policy
from stackelberg_mfg.bellman.answer import BellmanAnswer
from stackelberg_mfg.bellman.choosing import discretise
from stackelberg_mfg.bellman.discretisation.grid_fitting import FittedGrid
from stackelberg_mfg.bellman.equilibrium.mean_field import MeanFieldProblem
from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.bellman.principal.contract_search import ContractSearch
from stackelberg_mfg.bellman.principal.contracts import Contracts
from stackelberg_mfg.bellman.principal.local_search import FINE
from stackelberg_mfg.bellman.principal.policies import Policies
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.lagrangian import Lagrangian
from stackelberg_mfg.engine.noise import Size, seed_of
from stackelberg_mfg.engine.rollout import Multiplier
from stackelberg_mfg.engines import engine_for
from stackelberg_mfg.equations.bounds import Bounds
from stackelberg_mfg.equations.declarations import declared
from stackelberg_mfg.equations.payment_bounds import payment_range
from stackelberg_mfg.equations.promotion import promoting
from stackelberg_mfg.equations.rescaled import Rescaled
from stackelberg_mfg.errors import DivergenceError
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.numerics.refinement import Refinement
from stackelberg_mfg.numerics.search import Search
from stackelberg_mfg.preparation import in_double_precision
from stackelberg_mfg.solution import Solution
from stackelberg_mfg.solvers.lagrangian import LagrangianSolver
from stackelberg_mfg.solvers.strategy_answer import StrategyAnswer

# The Lagrangian of one game in the user's units, on the sample with this index: of noise, or of meshes.
OnSample = Callable[[int], float]

# Where a cost has a kink, copies go this many times as far, so that many of them pass it.
_WIDE = 10
# In cells. Every leading run of them is evenly spread.
_SHIFTS = (0, 1 / 2, 1 / 4, -1 / 4, 1 / 8, -3 / 8, 3 / 8, -1 / 8)


class Envelope(ABC):
    # How many samples to take.
    fewest, most = 1, 1

    @abstractmethod
    def at(self, game: BaseGame) -> OnSample: ...


def envelope_of(solution: Solution) -> Envelope:
    answer = solution._answer
    if isinstance(answer, BellmanAnswer):
        return _OnTables(answer)
    assert isinstance(answer, StrategyAnswer)
    return _OfNetworks(solution.game.solver, answer.size)


class _OnTables(Envelope):
    @torch.no_grad()
    def __init__(self, answer: BellmanAnswer) -> None:
        self.answer, search, solved = answer, answer.search, answer.solved
        self.family: Policies | Contracts = replace(search.policies, knots=answer.progress.knots)
        if isinstance(search, ContractSearch):
            # Participation counts at its price. The stiffness served only the search.
            terms = search.priced(answer.progress.price)
            terms = replace(terms, stiffness=1e-4 * terms.stiffness)
            self.family = search.contracts(solved.start.mesh, terms if terms.price else None)
            solved = answer.nodes.solve(self.family.policy(answer.choice.weights), solved.start, FINE, False)
        if solved.equilibrium is None:
            raise DivergenceError("The run found no equilibrium.")
        self.solved, self._on_mesh = solved, cache(self._shifted)
        # A kink's slope depends on where the nodes fall, so the mesh is shifted from sample to sample.
        if type(solved.start.mesh) is Mesh and isinstance(self.family, Policies):
            self.fewest, self.most = 2, len(_SHIFTS)

    @torch.no_grad()
    def _shifted(self, sample: int) -> tuple[Mesh | None, Callable[[MeanFieldProblem, Policy], float]]:
        solved, nodes, mesh = self.solved, self.answer.nodes, self.solved.start.mesh
        if sample and mesh is not None and isinstance(nodes, FittedGrid):
            mesh = replace(mesh, low=tuple((mesh.corner + _SHIFTS[sample] * mesh.cell_size).tolist()))
            shifted = nodes.solve(solved.policy, nodes.meshes.moved(solved, mesh), FINE, False)
            solved = shifted if shifted.found else solved
        assert solved.equilibrium is not None
        return solved.start.mesh, solved.equilibrium.lagrangian()

    @torch.no_grad()
    def at(self, game: BaseGame) -> OnSample:
        answer, equations, before = self.answer, in_double_precision(game), self.family
        if repr(declared(equations, "state_bounds")) != repr(declared(answer.game, "state_bounds")):
            raise NotApplicable("it moves state_bounds, where the grid ends")
        box = Policies.of(equations, False, False)
        policies = replace(answer.search.policies, low=box.low, high=box.high, knots=answer.progress.knots)
        after: Policies | Contracts = policies
        if isinstance(before, Contracts):
            after = replace(before, policies=policies, bounds=payment_range(equations) or before.bounds)
        weights = _following(answer.choice.weights, (before.low, before.high), (after.low, after.high))
        policy = (isinstance(after, Policies) and answer.search.rule) or after.policy(weights)
        nodes = discretise(equations)

        @torch.no_grad()
        def value(sample: int) -> float:
            mesh, lagrangian = self._on_mesh(sample)
            return lagrangian(nodes.problem(policy, mesh), policy)

        return value


class _OfNetworks(Envelope):
    def __init__(self, solver: LagrangianSolver, size: Size) -> None:
        engine = solver.engine()
        self.units, self.seed, self.coupled = solver.units, solver.settings.seed, engine.hamiltonian.coupled
        self.size = size
        if engine.budget.fresh_samples:
            self.fewest, self.most = 3, 32
        lagrangian = copy.deepcopy(solver.lagrangian)
        if lagrangian.multiplier is not None and not lagrangian.multiplier.any():
            _solve_adjoint(lagrangian, engine, self.size, self.seed, solver.settings.tolerance)
        self.lagrangian = lagrangian.to("cpu", torch.float64).requires_grad_(False)
        self.strategy = strategy = self.lagrangian.strategy
        if callable(strategy.rule):
            strategy.rule = promoting(strategy.rule)
        self.bounds = engine.policy_bounds
        is_table = strategy.policy is not None and strategy.policy.encoder is None
        self.policy = strategy.policy.weight.clone() if strategy.policy is not None and is_table else None

    def at(self, game: BaseGame) -> OnSample:
        equations = in_double_precision(game)
        if not self.units.is_identity:
            equations = Rescaled(equations, equations, self.units)
        engine = engine_for(equations, torch.empty(0, dtype=torch.float64))
        engine.hamiltonian.coupled = self.coupled
        return lambda sample: self._value(engine, sample)

    @torch.no_grad()
    def _value(self, engine: Engine, sample: int) -> float:
        strategy, own = self.strategy, self.lagrangian
        if strategy.policy is not None and self.policy is not None and self.bounds and engine.policy_bounds:
            strategy.policy.weight.copy_(_following(self.policy, self.bounds, engine.policy_bounds))
        noise = engine.draw(self.size, seed_of(self.seed, "analysis", sample))
        if own.multiplier is None:
            return self.units.principal_total(float(engine.rollout(strategy, noise).principal_cost.mean()))
        multiplier, sides = Multiplier(own.multiplier, float(own.multiplier_size), own.hedged_with), [1]
        if strategy.response.learned_features:
            multiplier, sides = replace(multiplier, size=multiplier.size / _WIDE), [1, -1]
        total = 0.0
        for side in sides:
            # As in training, which keeps the features. No weight asks for a gradient.
            with torch.enable_grad():
                rollout = engine.rollout(
                    strategy, noise, replace(multiplier, weight=side * multiplier.weight)
                )
            total += float(rollout.principal_cost.mean() + side * rollout.multiplier_term)
        return self.units.principal_total(total / len(sides))


def _following(weights: Tensor, before: Bounds, after: Bounds) -> Tensor:
    """Weights that are on a bound stay on it."""
    for old, new in zip(before, after, strict=True):
        old = old.to(weights)
        on_it = old.isfinite() & ((weights - old).abs() <= 1e-6 * (old.abs() + weights.abs().mean()))
        weights = torch.where(on_it, new.to(weights), weights)
    return weights


def _solve_adjoint(lagrangian: Lagrangian, engine: Engine, size: Size, seed: int, tolerance: float) -> None:
    """A checkpoint need not hold the multiplier. The principal stands still while it is found again."""
    lagrangian.leaders = []
    search = Search(engine.budget.first_tolerance(tolerance))
    refinement = Refinement(search, tolerance, not engine.budget.fresh_samples, None)
    layout = lagrangian.layout(engine)
    while not refinement.finished:
        noise = engine.draw(size, seed_of(seed, "training", refinement.sample))
        evaluation = lagrangian.measure(engine, noise)
        point = refinement.advance(evaluation, layout)
        lagrangian.move_to(point, evaluation.follower_metric)
