"""What the solvers that train a `Strategy` on an engine's rollouts share."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.noise import Size, seed_of
from stackelberg_mfg.engine.rollout import Rollout
from stackelberg_mfg.engine.starting import start_at
from stackelberg_mfg.engine.strategy import Rule, Strategy
from stackelberg_mfg.equations.rescaled import Rescaled
from stackelberg_mfg.equations.units import Units
from stackelberg_mfg.errors import DivergenceError
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.solvers.base import Problem, Solver
from stackelberg_mfg.solvers.strategy_answer import StrategyAnswer


class StrategySolver(Solver):
    strategy: Strategy

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.size = Size(self.settings.N or 1, self.settings.populations or 1)
        self.architecture = Architecture.of(self.settings)
        self._pending: tuple[Rollout, dict[str, float]] | None = None
        # The paper's loss adds costs to squared costs, so other units would make it another algorithm.
        self.units = problem.rescaling.units
        if self.settings.solver == "penalty":
            self.units = Units.identity(problem.engine().game)
        self.engine = self._engine_in_units
        self._engines: tuple[Engine, Engine] | None = None

    def _engine_in_units(self) -> Engine:
        plain = self.problem.engine()
        if self._engines is None or self._engines[0] is not plain:
            self._engines = plain, self.problem.rescaling.engine(self.units)
        return self._engines[1]

    @property
    def cost_stderr(self) -> float:
        return super().cost_stderr * (1.0 if self._stored_outcome else self.units.principal_cost.unit)

    def loss(self) -> Tensor:
        with shards.sharded():
            rollout, residual, penalty, nu = self._simulate()
        cost = rollout.principal_cost.mean()
        loss = cost + rollout.multiplier_term + nu * penalty
        names = ("loss", "principal_cost", "terminal_residual", "penalty", "multiplier_term")
        numbers = torch.stack([loss, cost, residual, nu * penalty, rollout.multiplier_term]).detach().tolist()
        self._pending = rollout, dict(zip(names, numbers, strict=True), nu=nu)
        return loss

    def update(self) -> None:
        assert self._pending is not None
        (rollout, row), self._pending = self._pending, None
        self._update(rollout, row)
        self.record(**(row if self.units.is_identity else self._in_user_units(row)))

    def _in_user_units(self, row: dict[str, float]) -> dict[str, float]:
        units = self.units
        terms = {
            "principal_cost": units.principal_total(row["principal_cost"]),
            "multiplier_term": row["multiplier_term"] * units.principal_cost.unit,
            "penalty": row["penalty"] * units.agent_cost.unit**2,
        }
        residual = row["terminal_residual"] * units.agent_cost.unit**2
        return row | terms | {"loss": sum(terms.values()), "terminal_residual": residual}

    def answer(self) -> StrategyAnswer:
        engine = self.engine()
        # Scores are of the mean field game, so they do not use the N that was trained with.
        size = engine.sizing().default_size(Settings(solver="lagrangian"))
        strategy = self.final_strategy(size)
        strategy.tilts = engine.find_tilts(strategy, self.settings.seed)
        return StrategyAnswer(self.problem, engine, self.units, strategy, size, self.cut_short)

    def get_extra_state(self) -> dict[str, Any]:
        state = super().get_extra_state()
        if not self.units.is_identity:
            state["progress"]["units"] = self.units.to_plain()
        return state

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Weights keep the units that they were trained in. If none are stored, those are the user's."""
        stored = state.get("progress", {}).get("units")
        self.units = Units.from_plain(stored) if stored else Units.identity(self.problem.engine().game)
        self._engines = None
        self.strategy.rule = self._rule_in_units()
        super().set_extra_state(state)

    def weights(self) -> dict[str, Any]:
        return dict(self.strategy.state_dict())

    def load_weights(self, weights: dict[str, Any]) -> None:
        self.strategy.load_state_dict(weights)

    @abstractmethod
    def final_strategy(self, size: Size) -> Strategy:
        """A copy of the strategy that is ready for any population. It may be fitted to ones of this size."""

    @abstractmethod
    def _simulate(self) -> tuple[Rollout, Tensor, Tensor, float]:
        """A rollout, E[R²], E[P(R)] and ν."""

    @abstractmethod
    def _update(self, rollout: Rollout, row: dict[str, float]) -> None: ...

    def _new_strategy(self, problem: Problem) -> Strategy:
        seed, explicit = seed_of(self.settings.seed, "weights"), self.settings.solver == "explicit_payment"
        strategy = self.engine().new_strategy(
            self.architecture, seed, explicit, self._rule_in_units(), problem.terminal_policy
        )
        if problem.initial_policy is not None and strategy.policy is not None:
            start_at(
                strategy.policy,
                self.units.policy.from_user(problem.initial_policy),
                self.engine().policy_bounds,
            )
        return strategy

    def _rule_in_units(self) -> Rule | None:
        game = self.engine().game
        return game.rule(self.rule) if isinstance(game, Rescaled) else self.rule

    def _divergence(self, rollout: Rollout, advice: str) -> DivergenceError:
        with torch.no_grad():
            suspects = {
                "the agents' state": rollout.states,
                "the agents' control": rollout.controls,
                "the agents' cost": rollout.agent_cost,
                "the principal's cost": rollout.principal_cost,
                "the terminal residual": rollout.penalty(),
            }
        quantity = next(
            (name for name, value in suspects.items() if not value.isfinite().all()), "the gradient"
        )
        return DivergenceError(f"Training diverged at step {self.step}: {quantity} is not finite. {advice}")
