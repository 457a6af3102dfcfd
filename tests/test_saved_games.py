"""A saved game comes back as the same game, or saving or loading says why not."""

import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import stackelberg_mfg as smfg
from stackelberg_mfg.models import EmissionsTax, Epidemic
from stackelberg_mfg.restoring import start_or_resume
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.storage.run_folder import write_progress

TINY = {"N": 16, "steps": 2}
SOURCE = """
import torch
import stackelberg_mfg as smfg

PULL = 0.5


def bend(x):
    return torch.tanh(x)


class Mine(smfg.Game):
    dt = 0.5
    aim = 0.3
    policy_bounds = (-2, 2)

    def drift(self, t, x, alpha, mu, lam):
        return alpha + PULL * (mu.mean - bend(x))

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha**2 / 2 + (x - lam) ** 2 / 2

    def minimiser(self, t, x, p, mu, lam):
        return -p

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return (x - self.aim) ** 2 + lam**2 + mu.share_below(0.25) + torch.relu(x - 1000)
"""


def edited(old="", new=""):
    assert old in SOURCE
    module = {"__name__": "__main__"}
    exec(SOURCE.replace(old, new), module)
    return module["Mine"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    smfg.solve(edited()(), **TINY).save(folder)
    return folder


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("PULL = 0.5", "PULL = 0.501", "in: drift\\."),
        ("tanh", "atan", "in: drift\\."),
        ("(x - lam) ** 2 / 2", "(x - lam) ** 2 / 2 + (t > 1.2) * x", "in: running_cost\\."),
        ("0.25", "0.26", "in: principal_running_cost\\."),
        ("(-2, 2)", "(-2, 3)", "in: policy_bounds\\."),
        ("    def mini", "    def terminal_cost(s, x, mu, lam): return x\n    def mini", "in: terminal_cost"),
        ("    def mini", "    def initial_state(s, z): return z.exp()\n    def mini", "in: initial_state"),
        ("aim", "goal", "parameter aim"),
    ],
)
def test_an_edited_equation_is_named(run, old, new, named):
    with pytest.raises(smfg.InputError, match=named):
        smfg.Solution.load(run, game=edited(old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("    return torch.tanh(x)", '    """Saturates."""\n    # Why.\n    return torch.tanh(\n x,\n)'),
        ("aim = 0.3", "aim = 5.0"),
    ],
)
def test_comments_layout_and_new_defaults_are_no_change(run, old, new):
    loaded = smfg.Solution.load(run, game=edited(old, new))
    assert (loaded.notices, loaded.game.aim) == ([], 0.3)


def test_an_edit_that_the_trial_values_miss_draws_a_notice(run):
    (notice,) = smfg.Solution.load(run, game=edited("1000", "2000")).notices
    assert "code behind principal_running_cost" in notice


def test_another_machines_rounding_is_no_change(run):
    assert smfg.Solution.load(run, game=edited("PULL = 0.5", "PULL = 0.5 + 3e-8")).game.aim == 0.3


def test_an_edited_rate_is_named(tmp_path):
    def game(factor):
        members = {"exposure": lambda self, mu, lam: factor * mu.mean[..., 1], "T": 2.0, "dt": 0.5}
        return type("Mine", (Epidemic,), members)

    smfg.solve(game(0.3)(), steps=2).save(tmp_path)
    with pytest.raises(smfg.InputError, match=r"in: rates\."):
        smfg.Solution.load(tmp_path, game=game(0.4))


def test_an_edit_is_named_on_resume(tmp_path):
    for name, source in (("old", SOURCE), ("new", SOURCE.replace("tanh", "atan"))):
        (tmp_path / f"{name}.py").write_text(source)

    def resume(name, aim=1.0, steps=2):
        settings = Settings(N=16, steps=steps)
        return start_or_resume(tmp_path, f"{tmp_path / name}.py:Mine", {"aim": aim}, settings)

    write_progress(tmp_path, resume("old"))
    assert resume("old").aim == 1
    with pytest.raises(smfg.InputError, match="in: drift"):
        resume("new")
    for other_job in ({"aim": 2.0}, {"steps": 3}):
        with pytest.raises(smfg.InputError, match="does not belong"):
            resume("old", **other_job)


@dataclass
class Market:
    slopes: np.ndarray

    def price(self, x):
        return float(self.slopes.sum()) * x


class Furnished(EmissionsTax):
    def __init__(self, size, *, shape=torch.tanh):
        super().__init__(dt=0.5)
        random = np.random.default_rng()
        self.table = torch.tensor(random.random((1, size)), dtype=torch.float32)
        self.market = Market(random.random(size))
        self.layer = torch.nn.Linear(1, 1).requires_grad_(False)
        self.shape = shape

    def terminal_cost(self, x, mu, lam):
        return (x @ self.table).sum(-1, keepdim=True) + self.market.price(x) + self.layer(self.shape(x))


def test_arguments_tables_helpers_and_bounds_come_back(tmp_path):
    game = Furnished(3)
    game.damage, game.policy_bounds = 10, (0, 0.05)
    solution = smfg.solve(game, **TINY)
    solution.save(tmp_path)
    loaded = smfg.Solution.load(tmp_path, game=Furnished)
    assert loaded.summary() == solution.summary()
    assert (loaded.game.damage, loaded.game.policy_bounds) == (10, (0, 0.05))
    assert loaded.game.table.equal(game.table)


def test_a_built_in_game_with_bounds_of_its_own_has_no_exact_solution(tmp_path):
    game = EmissionsTax(dt=0.5)
    game.policy_bounds = (0, 0.05)
    smfg.solve(game, **TINY).save(tmp_path)
    loaded = smfg.Solution.load(tmp_path)
    assert loaded.curves["policy_0"].max() <= 0.05 + 1e-7
    assert loaded.summary()["exact_principal_cost"] is None


def test_a_game_that_holds_code_is_refused_at_save(tmp_path):
    solution = smfg.solve(Furnished(2, shape=lambda x: x.atan()), **TINY)
    with pytest.raises(smfg.InputError, match=r"cannot be saved.*terminal_cost"):
        solution.save(tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_home_folder_is_expanded(run, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    smfg.Solution.load(run, game=edited()).save("~/run")
    smfg.Solution.load("~/run", game=edited()).plot("~/figure.svg")
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
    assert (tmp_path / "home/run/overview.png").exists()
    assert (tmp_path / "home/figure.svg").exists()


@pytest.mark.slow
def test_loading_never_runs_a_scripts_training_again(tmp_path):
    work = (
        "smfg.solve(Mine(), N=16, steps=2).save('run')\nprint(smfg.Solution.load('run', trust=True).game.aim)"
    )
    (tmp_path / "script.py").write_text(f"{SOURCE}\nprint('began')\n{work}")
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split() == ["began", "0.3"], done.stderr
    with pytest.raises(smfg.InputError, match=r"__main__.*game="):
        smfg.Solution.load(tmp_path / "run", trust=True)
