"""A game's place in Lightning's loop, under our Trainer or the user's own."""

from collections.abc import Iterator
from importlib import import_module
from itertools import count
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.parameterised import Parameterised


class Trainable(Parameterised):
    """`prepare` attaches the solver, which does the work."""

    solver: Any

    def training_step(self, batch: Any = None, batch_index: int = 0) -> Tensor:
        """Simulate one population and return the penalized loss."""
        loss: Tensor = self.solver.loss()
        return loss

    def train_dataloader(self) -> Iterator[int]:
        """Step numbers without end: the solver draws its own noise, and says when to stop."""
        return count(self._attached_solver().step)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer: torch.optim.Optimizer = self._attached_solver().optimizer()
        return optimizer

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        super().optimizer_step(*arguments, **keywords)
        # Lightning takes about a millisecond a metric, so our own Trainer declines them.
        if getattr(self.trainer, "wants_metrics", True):
            row = {name: value for name, value in self.solver.history[-1].items() if name != "step"}
            self.log_dict(row, on_step=True, on_epoch=False, batch_size=1)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.solver.finished:
            self.trainer.should_stop = True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        _restoring().describe_in_lightning_checkpoint(self, checkpoint)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, map_location: Any = None, **options: Any) -> Any:  # type: ignore[override]
        """The prepared game that a Trainer of your own saved, on the CPU."""
        return _restoring().from_lightning_checkpoint(cls, checkpoint_path, **options)

    def _attached_solver(self) -> Any:
        if "solver" not in self._modules:
            raise InputError("This game has no solver yet. Give the Trainer stackelberg_mfg.prepare(game).")
        self.require_as_prepared()
        return self.solver

    def require_as_prepared(self) -> None:
        """A solver is built for the parameters as they were when it was attached."""
        checked = self._validated or {}
        changed = [name for name, value in self.parameter_values().items() if value != checked.get(name)]
        if changed:
            raise InputError(
                f"{', '.join(changed)} changed after this game got its solver. "
                "Pass the game to solve or prepare again."
            )


def _restoring() -> Any:
    """Lightning wants saving and loading on the class, but they need the solvers, which need a game."""
    return import_module("stackelberg_mfg.restoring")
