"""`solve` is a guest in the user's process, and her own Trainer works as with any LightningModule."""

import logging
import os
import random
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import CSVLogger

import stackelberg_mfg as smfg
from stackelberg_mfg.api import fit
from stackelberg_mfg.models import EmissionsTax, SystemicRisk
from stackelberg_mfg.storage.run_folder import write_progress
from stackelberg_mfg.trainer import quiet_lightning

TINY = {"N": 16, "steps": 3}


def process_state():
    loggers = [logging.getLogger(name) for name in ("", "pytorch_lightning", "lightning_fabric")]
    return {
        "dtype": torch.get_default_dtype(),
        "threads": torch.get_num_threads(),
        "seeds": (torch.get_rng_state().tolist(), random.getstate()),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "logs": [logger.level for logger in loggers],
        "environment": dict(os.environ),
    }


class Watching(EmissionsTax):
    def on_train_batch_start(self, *_):
        type(self).seen = process_state()


def test_nothing_global_changes_during_or_after_a_solve(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "1")
    smfg.solve(Watching(dt=0.5), **TINY)  # torch's lazy imports set a few variables of their own.
    before, filters = process_state(), list(warnings.filters)
    smfg.solve(Watching(dt=0.5), precision=64, **TINY)
    assert "WORLD_SIZE" in before["environment"]
    assert Watching.seen == before == process_state()
    assert warnings.filters == filters


@pytest.mark.slow
def test_threads_get_the_answers_that_they_get_alone():
    def cost(seed):
        solution = smfg.solve(EmissionsTax(dt=0.5), seed=seed, precision=(32, 64)[seed % 2], **TINY)
        return solution.principal_cost, solution.certificate

    alone = [cost(seed) for seed in range(3)]
    before, filters = process_state(), list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(cost, range(3))) == alone
    assert (process_state(), warnings.filters) == (before, filters)


def test_lightning_is_quiet_only_in_the_solving_thread(caplog):
    log = logging.getLogger("pytorch_lightning.utilities.rank_zero")
    log.addHandler(caplog.handler)
    with quiet_lightning(), ThreadPoolExecutor(1) as pool:
        log.warning("ours")
        pool.submit(log.warning, "theirs").result()
    log.removeHandler(caplog.handler)
    assert (set(caplog.messages), log.filters) == ({"theirs"}, [])


def test_the_callers_torch_modes_change_nothing(tmp_path):
    def work(folder):
        solution = smfg.solve(SystemicRisk(dt=1, a=[0.5], gamma=0), **TINY)
        write_progress(folder, solution.game)
        loaded = smfg.Solution.load(folder)
        return solution.principal_cost, solution.certificate, loaded.value(1, 0.5).tolist()

    expected = work(tmp_path / "plain")
    with torch.inference_mode():
        assert work(tmp_path / "inference") == expected
    with torch.no_grad(), torch.autocast("cpu"):
        assert work(tmp_path / "no_grad") == expected


def test_ctrl_c_is_a_keyboard_interrupt():
    class Interrupted(EmissionsTax):
        def on_train_batch_start(self, *_):
            raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        smfg.solve(Interrupted(dt=0.5), **TINY)
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.slow
def test_sigterm_kills():
    script = """
import signal, stackelberg_mfg.models
class Killed(stackelberg_mfg.models.EmissionsTax):
    def on_train_batch_start(self, *_):
        signal.raise_signal(signal.SIGTERM)
stackelberg_mfg.solve(Killed(dt=0.5), N=16, steps=3)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGTERM


class Costs(Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_end(self, trainer, *_):
        self.seen.append(trainer.callback_metrics.get("principal_cost"))


def test_her_own_trainer_gets_metrics_and_checkpoints(tmp_path):
    game, costs = smfg.prepare(EmissionsTax(dt=0.5, damage=3), **TINY), Costs()
    with quiet_lightning():
        options = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False}
        trainer = Trainer(max_epochs=1, logger=CSVLogger(tmp_path), callbacks=[costs], **options)
        trainer.fit(game)
    assert costs.seen == pytest.approx([row["principal_cost"] for row in game.solver.history])
    assert "terminal_residual" in next(tmp_path.rglob("metrics.csv")).read_text()
    loaded = EmissionsTax.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert smfg.Solution.from_game(loaded).summary() == smfg.Solution.from_game(game).summary()


def test_our_own_trainer_spends_nothing_on_metrics():
    costs = Costs()
    fit(smfg.prepare(EmissionsTax(dt=0.5), **TINY), [costs])
    assert costs.seen == [None] * 3


def test_a_user_of_the_lightning_package_is_told_the_import(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "lightning.pytorch", sys)
    smfg.prepare(EmissionsTax(dt=0.5), **TINY)
    assert "from pytorch_lightning import Trainer" in caplog.text
