"""The command line's shortcuts in importing Lightning, which only a new process can show."""

import builtins
import gc
import subprocess
import sys

import pytest

from stackelberg_mfg.runs.imports import quick_imports

_PROGRAM = """
import sys
from stackelberg_mfg.runs.cli import main

assert main(["train", "dt=0.5", "N=32", "steps=2", "hydra.run.dir=run"]) == 0
assert not {"torch._dynamo", "scipy.signal"} & sys.modules.keys()

import pytorch_lightning, scipy.signal, torch
from pytorch_lightning.demos.boring_classes import BoringModel

class Logging(BoringModel):
    def training_step(self, batch, index):
        self.log("one", 1.0)
        return super().training_step(batch, index)

assert scipy.signal.convolve([1, 1], [1, 1]).tolist() == [1, 2, 1]
for model in (torch.compile(BoringModel(), backend="eager"), Logging()):
    trainer = pytorch_lightning.Trainer(max_steps=1, logger=False, accelerator="cpu")
    trainer.fit(model)
    assert trainer.global_step == 1
assert trainer.callback_metrics["one"] == 1
"""


@pytest.mark.slow
def test_what_a_run_does_not_import_still_works_after_it(tmp_path):
    done = subprocess.run([sys.executable, "-c", _PROGRAM], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_failed_import_leaves_the_process_as_it_was():
    before = builtins.__import__, gc.isenabled()
    with pytest.raises(ModuleNotFoundError), quick_imports():
        import stackelberg_mfg.absent  # noqa: F401
    assert (builtins.__import__, gc.isenabled()) == before
