"""A run and its machine: threads, locks, and resuming on a smaller one."""

import errno
import fcntl
import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch
from run_helpers import TINY, summary_of

from stackelberg_mfg import InputError
from stackelberg_mfg.runs.config.keys import job_for
from stackelberg_mfg.runs.jobs import execute, lock, machine, restore, train_job
from stackelberg_mfg.storage.run_folder import write_summary

DONE = {"status": "converged"}
pytestmark = pytest.mark.usefixtures("no_overview")


@pytest.mark.parametrize(
    ("typed", "threads"),
    [
        ([], 1),
        (["model=contract_variance"], 1),
        (["model=epidemic"], 1),
        (["solver=penalty"], 1),
        (["N=200000"], 8),
        (["N=200000", "shards=4"], 2),
        (["threads=3"], 3),
    ],
)
def test_only_large_problems_take_several_threads(tmp_path, monkeypatch, typed, threads):
    chosen = []
    monkeypatch.setattr(restore, "cores", lambda: 8)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 8)
    monkeypatch.setattr(torch, "set_num_threads", chosen.append)
    restore.prepare_job(job_for([*typed, "dt=0.5"]), tmp_path)
    assert chosen[-1] == threads


def test_idle_threads_do_not_spin_unless_the_user_says_so(monkeypatch):
    monkeypatch.delitem(sys.modules, "torch")
    monkeypatch.setattr(os, "environ", {"KMP_BLOCKTIME": "200"})
    machine.configure_thread_pools()
    assert os.environ == {"KMP_BLOCKTIME": "200", "GOMP_SPINCOUNT": "10000", "OPENBLAS_NUM_THREADS": "1"}


@pytest.fixture
def stopped(smfg, monkeypatch):
    """Makes an interrupted run, and changes its job.json to what a larger machine would have written."""

    def make(accelerator="cpu", **keys):
        with monkeypatch.context() as patch:
            patch.setattr(train_job, "advance", lambda bar, row: signal.raise_signal(signal.SIGTERM))
            assert smfg("train", *TINY, "hydra.run.dir=run").code == 143
        job = json.loads(Path("run/job.json").read_text())
        job["settings"]["accelerator"] = accelerator
        Path("run/job.json").write_text(json.dumps(job | keys))
        checkpoint = torch.load("run/last.ckpt")
        for part in ("settings", "requested"):
            checkpoint["answer"][part]["accelerator"] = accelerator
        torch.save(checkpoint, "run/last.ckpt")

    monkeypatch.setattr(machine, "cores", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    return make


@pytest.mark.parametrize("larger", [{"threads": 64, "shards": 8}, {"accelerator": "cuda"}])
def test_a_run_continues_on_a_smaller_machine(smfg, stopped, larger):
    stopped(**larger)
    result = smfg("resume", "run")
    summary = summary_of("run")
    assert (result.code, summary["steps"], summary["threads"], summary["shards"]) == (0, 4, 1, 1)
    assert all(f"started with {key}={value}" in result.out for key, value in larger.items())


def test_a_run_too_large_for_this_machine_waits_for_a_larger_one(smfg, stopped, monkeypatch):
    stopped()
    with monkeypatch.context() as small:
        small.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=1000))
        refused = smfg("resume", "run")
    assert refused.code == 2 and "memory" in refused.err and "is unchanged" in refused.err
    assert smfg("resume", "run").code == 0


def test_resume_takes_the_machines_keys(smfg, stopped):
    stopped(accelerator="cuda", threads=64)
    result = smfg("resume", "run", "threads=1", "accelerator=cpu")
    assert result.code == 0 and "started with" not in result.out


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP], ids=errno.errorcode.get)
def without_flock(request, monkeypatch):
    def refuse(*arguments):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(lock, "_LEASE_SECONDS", 0.3)


def test_without_flock_a_run_works_and_still_keeps_others_out(smfg, without_flock, monkeypatch):
    monkeypatch.setattr(execute, "_load_trainer", lambda: lambda job, folder, _: write_summary(folder, DONE))
    assert smfg("train", *TINY, "hydra.run.dir=run").code == 0
    with (
        lock.locked(Path("run")),
        pytest.raises(InputError, match="Another process"),
        lock.locked(Path("run")),
    ):
        pass


@pytest.mark.parametrize("without_flock", [errno.ENOLCK], indirect=True)
def test_without_flock_a_killed_process_leaves_no_lock(tmp_path, without_flock):
    script = (
        "import filelock, os, sys; held = filelock.SoftFileLease(sys.argv[1]); held.acquire(); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / lock.LEASE], check=True)
    assert (tmp_path / lock.LEASE).exists()
    with lock.locked(tmp_path):
        pass
    assert not (tmp_path / lock.LEASE).exists()
