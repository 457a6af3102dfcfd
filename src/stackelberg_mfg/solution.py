"""The answer to a game: its functions, its curves and its certificate."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import torch

from stackelberg_mfg import restoring
from stackelberg_mfg.certificate.evidence import Evidence
from stackelberg_mfg.certificate.verdict import Certificate, certify
from stackelberg_mfg.engine.findings import Equilibrium
from stackelberg_mfg.engine.queries import Paths
from stackelberg_mfg.engine.score import Array, Curves
from stackelberg_mfg.engine.type_results import own_states
from stackelberg_mfg.engine.user_queries import UserQueries
from stackelberg_mfg.errors import DivergenceError
from stackelberg_mfg.exact.comparisons import errors_against, exact_optimum
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.notices import input_notices, unread_inputs
from stackelberg_mfg.numerics.allocator import reusing_memory
from stackelberg_mfg.preparation import in_double_precision
from stackelberg_mfg.reporting.notebook import verdict_html
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.storage.files import write_bytes
from stackelberg_mfg.storage.run_folder import FIGURE, write_run
from stackelberg_mfg.trainer import own_torch_modes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _query(method: _Method) -> _Method:
    """Without gradients, whatever torch's modes are around the call."""
    return own_torch_modes()(torch.no_grad()(method))


class Solution:
    """Made by `solve`, `solve_equilibrium` or `Solution.load`. Every figure is measured on fresh noise.

    The functions take a time or an array of times, and states along the last axis of `x`. They return numpy
    arrays with an axis for the times, if several, one for the states, if several, and then the components.
    In a game with types, `type` is a type's number or name, and `population` a list of each type's states.
    """

    def __init__(self, prepared: BaseGame) -> None:
        prepared.require_as_prepared()
        solver = prepared.solver
        self.game, self.settings, self.history = prepared, solver.settings, list(solver.history)
        # Where it was loaded from, or last saved.
        self._folder: Path | None = None
        self._unread, self._notices = unread_inputs(prepared), input_notices(prepared)
        with reusing_memory(), own_torch_modes():
            self._answer = solver.answer()
        self._score, self._problem, self._earlier = self._answer.score, solver.problem, list(solver.earlier)
        self._queries = UserQueries(self._answer, prepared, "x" in self.settings.policy)
        # Bounds or equations that are set on a built-in game make it another game.
        replaced = any(hasattr(type(prepared), name) for name in prepared.own_members())
        self._exact = None if replaced else exact_optimum(prepared, self._answer)
        if not math.isfinite(self._score.principal_cost.value + self._score.terminal_residual):
            raise DivergenceError(
                f"After step {solver.step}, the costs are not finite on fresh noise. Some agents reach "
                "states where the equations blow up. Try a smaller dt, a larger N, or bounds on the control."
            )

    @classmethod
    def from_game(cls, prepared: BaseGame) -> "Solution":
        """The solution held by a prepared game, however far it has been trained."""
        return cls(prepared)

    @classmethod
    def load(cls, folder: str | PathLike[str], game: Any = None, trust: bool = False) -> "Solution":
        """Open a run folder. For a game of your own, pass its class, or let `trust=True` import it."""
        solution = cls(restoring.load(Path(folder).expanduser(), game, trust))
        solution._folder = Path(folder).expanduser().absolute()
        for notice in solution._notices:
            logging.getLogger(__package__).warning(notice)
        return solution

    def save(self, folder: str | PathLike[str]) -> None:
        """Write a run folder that `load` opens."""
        path = Path(folder).expanduser()
        restoring.require_rebuildable(self.game)
        write_run(path, self)
        self._folder = path.absolute()
        from stackelberg_mfg.reporting.figures import png_bytes  # matplotlib is slow to import

        write_bytes(path / FIGURE, png_bytes(self.plot()))

    def analyse(
        self,
        folder: str | PathLike[str] | None = None,
        parts: str | Iterable[str] | None = None,
        progress: bool | None = None,
    ) -> dict[str, Any]:
        """The content of analysis.json, for all parts or the named ones.

        Files go to `folder`, or else to where the solution was loaded from or saved, if anywhere.
        """
        path = self._folder if folder is None else Path(folder).expanduser()
        # By name, as the analysis solves games, and so needs this class.
        return import_module("stackelberg_mfg.analysis.run").analyse(self, path, parts, progress)

    @cached_property
    def certificate(self) -> Certificate:
        with self._examined() as evidence:
            return certify(evidence)

    @contextmanager
    def _examined(self) -> Iterator[Evidence]:
        with reusing_memory(), own_torch_modes():
            tables = self._problem.tables()
            game = tables.game if tables else in_double_precision(self.game)
            yield Evidence(
                self._answer, game, tables, self._problem.terminal_policy, self.principal_cost_stderr
            )

    @property
    def equilibria(self) -> list[Equilibrium]:
        """Those found under this policy, the reported one first."""
        return list(self.certificate.equilibria)

    @property
    def notices(self) -> list[str]:
        """What the user should know that is no failure, such as a setting that had no effect."""
        return [*self._notices, *self._earlier, *self.certificate.notices]

    @property
    def status(self) -> str:
        return "converged" if self.certificate.passed else "not_converged"

    @property
    def principal_cost(self) -> float:
        return self._score.principal_cost.value

    @property
    def principal_cost_stderr(self) -> float:
        return math.hypot(self._score.principal_cost.stderr, self.game.solver.cost_stderr)

    @property
    def curves(self) -> Curves:
        """The columns of curves.csv."""
        return self._score.curves

    @property
    def final_state(self) -> Array:
        """The mean state at T, where the curves have ended. In a finite game, the shares of the states."""
        return own_states(self._answer.game, self._score.final_state)

    @property
    def final_stock(self) -> Array | None:
        """The shared stocks at T, if the game has any."""
        return self._score.final_stock

    @property
    def exact_curves(self) -> Curves:
        return dict(self._exact.curves) if self._exact else {}

    @cached_property
    def unregulated_curves(self) -> Curves:
        with own_torch_modes():
            return self._answer.unregulated_curves()

    @property
    def payment_sample(self) -> tuple[Array, Array] | None:
        sample = self._score.payment_sample
        return sample and (sample[0], self._queries.as_paid(sample[1]))

    def summary(self) -> dict[str, Any]:
        """The figures of summary.json."""
        figures = {
            "status": self.status,
            "principal_cost": self.principal_cost,
            "principal_cost_stderr": self.principal_cost_stderr,
            "final_state": [float(v) if math.isfinite(v) else None for v in self.final_state],
            "final_stock": None if self.final_stock is None else self.final_stock.tolist(),
            "terminal_residual": self._score.terminal_residual,
            **self.certificate._summary(),
            "grid_nodes": None,
            "grid_cost_change": None,
            **self._answer.figures(),
            "notices": self.notices,
            "unread": dict(self._unread),
            "principal_cost_before_top_up": self._score.cost_before_top_up if self.game.payment else None,
            **errors_against(self._exact, self._score),
            "train_seconds": self.game.solver.train_seconds,
            "steps": len(self.history),
            **{name: getattr(self.settings, name) for name in ("seed", "solver", "network", "N")},
        }
        return {
            name: None if isinstance(v, float) and not math.isfinite(v) else v for name, v in figures.items()
        }

    @_query
    def policy(
        self, t: Any, x: Any = None, population: Any = None, stock: Any = None, *, type: Any = None
    ) -> Array:
        """λ. Under common noise, `population` holds the others' states then, and `stock` the stocks."""
        return self._queries.policy(t, x, population, stock, type)

    @_query
    def control(
        self, t: Any, x: Any = None, population: Any = None, stock: Any = None, *, type: Any = None
    ) -> Array:
        """An agent's equilibrium control. `population` and `stock` are as for `policy`."""
        return self._queries.control(t, x, population, stock, type)

    @_query
    def value(self, t: Any, x: Any = None, *, type: Any = None) -> Array:
        """An agent's expected cost from t to T, less the utility of her payment."""
        return self._queries.value(t, x, type)

    @_query
    def payment(self, paths: Any, *, type: Any = None) -> Array:
        """ξ for simulated paths or an array like their `states`; or for final states, if it reads no more."""
        return self._queries.payment(paths, type)

    @_query
    def simulate(self, N: int = 1000, seed: int = 0) -> Paths:
        """A fresh population of N independent agents."""
        checked = Settings(N=N, seed=seed)
        return self._queries.simulate(checked.N or N, checked.seed)

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """The panels of overview.png, saved to `path` if given."""
        from stackelberg_mfg.reporting.overview import draw_overview  # matplotlib is slow to import

        figure = draw_overview(self)
        if path is not None:
            figure.savefig(Path(path).expanduser() if isinstance(path, str | PathLike) else path)
        return figure

    def __repr__(self) -> str:
        cost = f"principal_cost={self.principal_cost:.6g} ± {self.principal_cost_stderr:.2g}"
        return "\n  ".join(
            [f"Solution({type(self.game).__name__}, {self.status}, {cost})", *self.certificate.failures]
        )

    def _repr_html_(self) -> str:
        return verdict_html(type(self.game).__name__, self.summary())
