"""The principal's way to the bottom of one valley: L-BFGS-B on the adjoint's gradient."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import Bounds
from torch import Tensor

from stackelberg_mfg.bellman.discretisation.base import Discretisation, Solved
from stackelberg_mfg.bellman.equilibrium.krylov import Gmres
from stackelberg_mfg.bellman.equilibrium.mean_field import NoEquilibrium
from stackelberg_mfg.bellman.principal.contracts import Contracts
from stackelberg_mfg.bellman.principal.policies import Policies
from stackelberg_mfg.numerics.stepwise import next_point

_FIRST_STEP = 0.3
_PATIENCE = 6


@dataclass(frozen=True)
class Choice:
    """A policy with its outcome. `curvature` is the least seen on the way there, in the policy's units."""

    weights: Tensor
    solved: Solved
    curvature: float = 0.0
    settled: bool = False
    steps: int = 0
    # Whether the equilibrium vanishes just beside it.
    at_fold: bool = False

    @property
    def cost(self) -> float:
        return self.solved.cost if self.solved.found else torch.inf


@dataclass(frozen=True)
class Descent:
    """`negligible` gives the fall in cost that is not worth seeking, from the lowest cost so far."""

    nodes: Discretisation
    policies: Policies | Contracts
    unit: Tensor
    accuracy: float
    anywhere: bool
    negligible: Callable[[float], float]
    most_steps: int = 200
    # Whether slope and curvature tell what is left to gain. A stiff direction hides the soft ones from them.
    foresees: bool = True
    gradient_accuracy: float = 1e-4

    def run(
        self, best: Choice, give_up: Callable[[Choice], bool] = lambda _: False
    ) -> Generator[Choice, None, Choice]:
        """Yields the best choice so far after each equilibrium."""
        origin, first_cost, stretch = best.weights, best.cost, self._stretch(best)
        low, high = (
            ((end - origin).flatten().numpy() * stretch) for end in (self.policies.low, self.policies.high)
        )
        solver = Gmres()
        if (gradient := self._gradient(best, stretch, solver)) is None:
            return best
        x, curvatures, costs = np.zeros_like(gradient), [best.curvature] * (best.curvature > 0), [first_cost]
        steepness = float(np.linalg.norm(_free(x, gradient, low, high)))
        # SciPy's first step has length one, so the variables are counted in the step that is wanted.
        step = min(steepness / best.curvature, 1.0) if best.curvature > 0 else _FIRST_STEP
        seen = [(0.0, gradient / (steepness or 1))]
        for _ in range(self.most_steps):
            left = float(np.linalg.norm(_free(x, gradient, low, high))) ** 2
            enough = self.negligible(best.cost)
            stalled = len(costs) > _PATIENCE and costs[-_PATIENCE - 1] - costs[-1] < enough
            level = self.foresees and curvatures and left < 2 * min(curvatures[-6:]) * enough
            if left == 0 or stalled or level:
                return replace(best, settled=True, steps=len(costs))
            if (scaled := next_point(0 * x, Bounds(low / step, high / step), seen)) is None:
                return replace(best, settled=True, steps=len(costs))
            point = np.where(scaled <= low / step, low, np.where(scaled >= high / step, high, scaled * step))
            weights = (origin + torch.from_numpy(point / stretch).view(origin.shape)).clamp(
                self.policies.low, self.policies.high
            )
            trial = Choice(
                weights,
                self.nodes.solve(
                    self.policies.policy(weights), best.solved.start, self.accuracy, self.anywhere
                ),
            )
            if trial.cost < best.cost and give_up(trial):
                yield trial
                return replace(trial, curvature=best.curvature, steps=len(costs) + 1)
            if (slope := self._gradient(trial, stretch, solver)) is None:
                # Where there is no equilibrium, the search is told of a wall.
                value, slope = best.cost + 3 * abs(gradient @ (point - x)), -10 * gradient
            else:
                value = trial.cost
                if (bend := (slope - gradient) @ (point - x)) > 0:
                    curvatures.append(float(bend / ((point - x) @ (point - x))))
            seen.append(((value - first_cost) / (steepness * step), slope / steepness))
            if value < best.cost:
                best, x, gradient = replace(trial, curvature=min(curvatures[-6:], default=0.0)), point, slope
            costs.append(best.cost)
            yield best
            if give_up(best):
                break
        return replace(best, steps=len(costs))

    def _stretch(self, choice: Choice) -> np.ndarray:
        """From weights to variables whose length is the policy's, in its units."""
        shares = self.policies.shares(choice.weights, choice.solved.flow, choice.solved.problem.space.x)
        return (shares.sqrt() / self.unit).flatten().numpy()

    def _gradient(self, choice: Choice, stretch: np.ndarray, solver: Gmres) -> np.ndarray | None:
        if not choice.solved.found or choice.solved.equilibrium is None:
            return None
        with torch.enable_grad():
            weights = choice.weights.clone().requires_grad_()
            try:
                gradient = choice.solved.equilibrium.gradient(
                    weights, self.policies.policy(weights), self.gradient_accuracy, solver
                )
            except NoEquilibrium:
                return None
        return gradient.flatten().numpy() / stretch if gradient.isfinite().all() else None


def _free(x: np.ndarray, gradient: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.where(((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0)), 0, gradient)
