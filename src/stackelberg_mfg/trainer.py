"""Lightning's Trainer, kept from changing anything that belongs to the whole process.

Lightning offers no switches for this, so here alone its private members are replaced, each under test.
"""

import logging
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment  # type: ignore[attr-defined]

_LIGHTNING = ("pytorch_lightning", "lightning_fabric")


@contextmanager
def own_torch_modes() -> Iterator[None]:
    """Undo the caller's no_grad, inference_mode and autocast. All three belong to the thread."""
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        yield


def train(game: LightningModule, accelerator: str, callbacks: Sequence[Callback], logger: Any) -> None:
    try:
        with quiet_lightning():
            _Trainer(accelerator, callbacks, logger).fit(game)
    except _CtrlC as carrier:
        raise carrier.args[0] from None


class EachRow(Callback):
    """Hands each step's row of the history to `receive`."""

    def __init__(self, receive: Callable[[dict[str, Any]], object]) -> None:
        self.receive = receive

    def on_train_batch_end(self, trainer: Any, game: Any, *_: Any) -> None:
        self.receive(game.solver.history[-1])


class _CtrlC(BaseException):
    """Carries a KeyboardInterrupt past Lightning, which would ignore SIGINT from then on, and exit."""


class _OneProcess(LightningEnvironment):
    """Otherwise Lightning takes a SLURM job for a cluster of its own to manage."""

    def teardown(self) -> None:
        """Lightning's own deletes WORLD_SIZE from the environment."""


class _Trainer(Trainer):
    def __init__(self, accelerator: str, callbacks: Sequence[Callback], logger: Any) -> None:
        # No precision is named: the game has its own, and "64-true" would switch torch's default dtype.
        super().__init__(
            accelerator=accelerator,
            devices=1,
            max_epochs=1,
            logger=logger,
            plugins=[_OneProcess()],
            callbacks=list(callbacks),
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        self.wants_metrics = bool(logger)
        # Lightning's handler turns SIGTERM into exit code 0.
        self._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]

    def _fit_impl(self, *arguments: Any, **keywords: Any) -> None:
        try:
            super()._fit_impl(*arguments, **keywords)
        except KeyboardInterrupt as interrupt:
            raise _CtrlC(interrupt) from None

    def _run_stage(self) -> None:
        # Lightning's own first rewinds the global random generators, under other threads' feet.
        self.lightning_module.zero_grad()
        self.fit_loop.run()


class _ThisThread:
    """Picks out what Lightning says in one thread, as a filter of logs and as a pattern of modules."""

    def __init__(self) -> None:
        self.thread = threading.get_ident()

    def filter(self, record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR or threading.get_ident() != self.thread

    def match(self, module: str) -> bool:
        return module.startswith(_LIGHTNING) and threading.get_ident() == self.thread


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Adds filters of its own and takes those away. Saving and restoring would not do for several threads."""
    ours = _ThisThread()
    names = [name for name in list(logging.root.manager.loggerDict) if name.startswith(_LIGHTNING)]
    filters: Any = warnings.filters
    entry = ("ignore", None, Warning, ours, 0)
    filters.insert(0, entry)
    for name in names:
        logging.getLogger(name).addFilter(ours)
    try:
        yield
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(ours)
        present: Any = warnings.filters
        for listed in (filters, present):
            with suppress(ValueError):
                listed.remove(entry)
