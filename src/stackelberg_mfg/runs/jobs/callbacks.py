"""What happens between training steps: checkpoints and stopping."""

import time
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback

from stackelberg_mfg.runs.jobs import signals
from stackelberg_mfg.storage.run_folder import write_progress

# Saving never takes more than about this share of the time, however large the state or slow the disk.
_SAVING_SHARE = 0.05


class Checkpoints(Callback):
    """Saves every `seconds`, and before it stops for a signal."""

    def __init__(self, folder: Path, seconds: float) -> None:
        self.folder = folder
        self.seconds = seconds
        self.due = time.monotonic() + seconds

    def on_train_batch_end(self, trainer: Any, game: Any, *_: Any) -> None:
        stop, start = signals.pending(), time.monotonic()
        if stop is not None or start >= self.due:
            write_progress(self.folder, game)
            end = time.monotonic()
            self.due = end + (self.seconds and max(self.seconds, (end - start) / _SAVING_SHARE))
        if stop is not None:
            raise signals.Interrupted(stop)
