"""Training on another device, under a container's memory limit, and beside other threads."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from core_helpers import prepared
from mock_device import mock_device

import stackelberg_mfg as smfg
from stackelberg_mfg.engine import memory
from stackelberg_mfg.models import Contract, Epidemic, SystemicRisk
from stackelberg_mfg.preparation import with_solver
from stackelberg_mfg.settings import Settings

TINY = {"T": 0.5, "dt": 0.25}


def train(game, steps):
    optimizer = game.configure_optimizers()
    for _ in range(steps):
        optimizer.zero_grad()
        optimizer.step(lambda: game.training_step().backward())
    return [row["loss"] for row in game.solver.history]


@pytest.mark.parametrize(
    ("game", "settings"),
    [
        (SystemicRisk(rho=0.3, a=[1.0, 0.5], **TINY), {"policy": "t_x_mu", "populations": 2}),
        (SystemicRisk(**TINY), {"solver": "penalty"}),
        (Contract(**TINY), {"solver": "lagrangian"}),
        (Contract(**TINY), {}),
        (Epidemic(**TINY), {}),
        (Epidemic(**TINY), {"solver": "lagrangian"}),
    ],
)
def test_a_run_resumed_on_another_device_takes_the_same_steps(game, settings):
    whole, first, resumed = (prepared(game, N=16, steps=3, **settings) for _ in range(3))
    train(first, 1)
    resumed.solver.load_state_dict(first.solver.state_dict())
    with mock_device() as device:
        losses = train(resumed.to(device), 2)
        assert resumed.training_step().device == device
    assert losses == pytest.approx(train(whole, 3), rel=1e-4)


def test_the_mock_device_refuses_an_index_on_the_cpu():
    with mock_device() as device, pytest.raises(RuntimeError, match="two devices"):
        torch.ones(3, device=device).index_select(0, torch.arange(2))


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/job/step", {"job/memory.max": "700", "job/step/memory.max": "max"}, 700),
        ("0::/job/step", {"job/memory.max": "700", "job/step/memory.max": "300"}, 300),
        ("0::/job", {"other/memory.max": "700", "job/memory.max": "max"}, None),
        ("3:cpu:/\n2:blkio,memory:/slurm/job\n0::/", {"memory/slurm/memory.limit_in_bytes": "500"}, 500),
        ("2:memory:/docker/unseen", {"memory/memory.limit_in_bytes": "400"}, 400),
        ("unreadable", {"memory.max": "200"}, 200),
    ],
)
def test_the_tightest_limit_above_this_process_is_found(tmp_path, groups, files, limit):
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{n}": t for n, t in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert min(memory.cgroup_limits(tmp_path), default=None) == limit


def test_a_small_machine_refuses_to_train_a_game_but_builds_it_for_loading(monkeypatch):
    monkeypatch.setattr(memory, "cgroup_limits", lambda root: [1000])
    with pytest.raises(smfg.InputError, match=r"0\.0 GB is free"):
        prepared(SystemicRisk(**TINY), N=16)
    settings = Settings(N=16, accelerator="cuda")
    assert with_solver(SystemicRisk(**TINY), settings, check_machine=False).solver.settings.N == 16


class OwnDraws(Contract):
    def initial_state(self, normal):
        return torch.rand_like(normal)


JOBS = [
    (OwnDraws(**TINY), {"network": "lstm", "precision": 64}),
    (OwnDraws(**TINY), {"solver": "penalty", "network": "lstm", "seed": 1}),
    (SystemicRisk(a=[1.0, 0.5, 0.2], **TINY), {"seed": 2}),
]


def losses(job):
    return train(prepared(job[0], N=16, steps=3, **job[1]), 3)


def test_threads_get_what_each_would_alone_and_leave_torchs_generator_as_it_was():
    alone, before = list(map(losses, JOBS)), torch.random.get_rng_state()
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(losses, 2 * JOBS)) == 2 * alone
    assert torch.equal(before, torch.random.get_rng_state())


def test_results_do_not_depend_on_torchs_default_dtype():
    expected = list(map(losses, JOBS))
    torch.set_default_dtype(torch.float64)
    try:
        assert list(map(losses, JOBS)) == expected
    finally:
        torch.set_default_dtype(torch.float32)
