"""Stored runs: old ones still load, and a stranger's or a damaged one is refused safely.

tests/data/stored_run is in format 1, and stays so.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from run_helpers import OWN_GAME, ROOT, summary_of

from stackelberg_mfg import InputError, Solution, solve, solve_equilibrium
from stackelberg_mfg.models import Contract, EmissionsTax
from stackelberg_mfg.restoring import restore_game
from stackelberg_mfg.storage import read_checkpoint
from stackelberg_mfg.storage.files import write_json
from stackelberg_mfg.storage.targets import import_game

STORED = ROOT / "tests/data/stored_run"


def altered(folder, **changes):
    torch.save({**torch.load(STORED / "last.ckpt", weights_only=True), **changes}, folder / "last.ckpt")
    return folder


def test_the_stored_run_loads_with_its_own_figures():
    solution = Solution.load(STORED)
    stored = np.genfromtxt(STORED / "curves.csv", delimiter=",", names=True)
    assert list(solution.curves) == list(stored.dtype.names)
    for name, curve in solution.curves.items():
        np.testing.assert_allclose(curve, stored[name], rtol=1e-3, atol=1e-4)
    assert solution.summary()["principal_cost"] == pytest.approx(
        summary_of(STORED)["principal_cost"], rel=1e-3
    )


def test_the_stored_run_can_be_resumed(smfg):
    shutil.copytree(STORED, "run", ignore=shutil.ignore_patterns("summary.json"))
    assert smfg("resume", "run").code == 0
    assert summary_of("run").keys() >= summary_of(STORED).keys()


def test_a_checkpoint_that_would_run_code_is_not_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    with pytest.raises(InputError, match="more than tensors"):
        read_checkpoint(altered(tmp_path, rule=Trap()))
    assert not (tmp_path / "ran").exists()


def test_a_class_that_a_checkpoint_names_is_imported_only_with_trust(tmp_path):
    (tmp_path / "game.py").write_text(OWN_GAME)
    checkpoint = read_checkpoint(
        altered(tmp_path, target=f"{tmp_path}/game.py:Herding", parameters={"pull": 3})
    )
    with pytest.raises(InputError, match="trust=True"):
        restore_game(checkpoint)
    with pytest.raises(InputError, match="not Contract"):
        restore_game(checkpoint, Contract)
    assert not (tmp_path / "was-imported").exists()
    game = restore_game(checkpoint, trust=True)
    assert game.pull == restore_game(checkpoint, type(game)).pull == 3
    with pytest.raises(InputError, match="with other parameters"):
        restore_game(checkpoint, type(game)(pull=1))


def test_a_flipped_bit_in_the_weights_is_noticed(tmp_path):
    marker = torch.full((64,), 1234.5)
    path = altered(tmp_path, rule=marker) / "last.ckpt"
    data = bytearray(path.read_bytes())
    data[data.index(marker.numpy().tobytes())] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        read_checkpoint(tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 3}, "is in format 3"),
        ({"format_version": 2}, "damaged"),
        ({"solver_state": {}}, "damaged"),
        ({"format_version": None}, "not written by"),
        ({"target": 1}, "damaged"),
    ],
)
def test_other_formats_are_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read_checkpoint(altered(tmp_path, **changes))


def test_a_saved_solution_loads_again_and_is_not_overwritten(tmp_path):
    (tmp_path / "game.py").write_text(OWN_GAME)
    game_class = import_game(f"{tmp_path}/game.py:")
    solution = solve(game_class(dt=0.5, pull=2), N=32, steps=2)
    solution.save(tmp_path / "run")
    assert Solution.load(tmp_path / "run", game=game_class).summary() == solution.summary()
    with pytest.raises(InputError, match="never overwritten"):
        solution.save(tmp_path / "run")


def test_a_policy_that_is_code_is_not_saved(tmp_path):
    solution = solve_equilibrium(EmissionsTax(dt=0.5), lambda t, x, mu: 0.1 * x, N=32, steps=2)
    with pytest.raises(InputError, match="Python function"):
        solution.save(tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_json_is_standard(tmp_path):
    write_json(tmp_path / "a.json", {"cost": float("nan"), "curve": np.array([1.0, np.inf])})
    assert json.loads((tmp_path / "a.json").read_text()) == {
        "format_version": 2,
        "cost": None,
        "curve": [1, None],
    }
