"""A checkpoint's answer is enough to open and to continue a run. With its scratch, that is bit for bit."""

import shutil
from dataclasses import replace

import pytest
import torch
from pytorch_lightning import Callback
from run_helpers import ROOT

import stackelberg_mfg as smfg
from stackelberg_mfg import preparation
from stackelberg_mfg.api import fit
from stackelberg_mfg.exact import exact_solution
from stackelberg_mfg.models import Contract, EmissionsTax, Epidemic
from stackelberg_mfg.restoring import start_or_resume
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.storage.run_folder import write_progress
from stackelberg_mfg.storage.targets import target_of

FORMAT_1 = ROOT / "tests/data/stored_run"


class StopAfter(Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, game, *_):
        trainer.should_stop = game.solver.step >= self.step


def resume(folder, game, **settings):
    return start_or_resume(folder, target_of(type(game)), game.parameter_values(), Settings(**settings))


def interrupt(folder, game, step, **settings):
    prepared = resume(folder, game, **settings)
    fit(prepared, [StopAfter(step)])
    assert not prepared.solver.finished
    write_progress(folder, prepared)


def edit(folder, change):
    content = torch.load(folder / "last.ckpt", weights_only=True)
    change(content)
    torch.save(content, folder / "last.ckpt")


def drop_scratch(content):
    del content["scratch"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    solution = smfg.solve(EmissionsTax(dt=0.5), N=1024)
    solution.save(folder := tmp_path_factory.mktemp("run"))
    assert solution.status == "converged"
    assert solution.game.solver.cost_stderr > 0
    return folder, solution.summary()


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "run")


@pytest.mark.parametrize(
    ("game", "settings"),
    [
        (EmissionsTax(dt=0.5), {"N": 32, "steps": 30}),
        (Contract(dt=0.5), {"N": 32, "steps": 14}),
        (EmissionsTax(dt=0.5), {"N": 32, "steps": 12, "solver": "penalty"}),
    ],
)
def test_with_its_scratch_a_run_continues_bit_for_bit(tmp_path, game, settings):
    whole = resume(tmp_path, game, **settings)
    interrupt(tmp_path, game, 7, **settings)
    resumed = resume(tmp_path, game, **settings)
    assert resumed.solver.step == 7
    fit(whole)
    fit(resumed)
    assert resumed.solver.history == whole.solver.history
    assert all(map(torch.equal, resumed.solver.parameters(), whole.solver.parameters()))


@pytest.mark.parametrize(
    ("game", "step"), [(EmissionsTax(dt=0.5), 9), (Contract(dt=0.5), 4), (Epidemic(dt=3, payment=False), 9)]
)
def test_without_it_a_run_still_converges(tmp_path, game, step):
    interrupt(tmp_path, game, step, solver="auto" if game.payment else "lagrangian")
    edit(tmp_path, drop_scratch)
    resumed = resume(tmp_path, game, solver="auto" if game.payment else "lagrangian")
    assert resumed.solver.step == step
    fit(resumed)
    solution = smfg.Solution.from_game(resumed)
    assert solution.status == "converged"
    if exact := exact_solution(game):
        assert solution.principal_cost == pytest.approx(exact.principal_cost, rel=0.01)


@pytest.mark.parametrize(
    "change",
    [
        drop_scratch,
        lambda content: content.update(scratch={"version": 0}),
        lambda content: content["scratch"]["refinement"]["search"].update(renamed=1),
    ],
)
def test_the_answer_alone_gives_the_same_figures_even_if_saved_again(finished, run, tmp_path, change):
    edit(run, change)
    loaded = smfg.Solution.load(run)
    assert loaded.game.solver.finished
    write_progress(tmp_path, loaded.game)
    assert loaded.summary() == smfg.Solution.load(tmp_path).summary() == finished[1]


def test_a_setting_that_is_newer_than_the_file_gets_its_default(finished, run):
    edit(run, lambda content: [content["answer"][key].pop("knots") for key in ("settings", "requested")])
    assert resume(run, EmissionsTax(dt=0.5), N=1024).solver.settings.knots == Settings().knots


@pytest.mark.parametrize("old", [False, True])
def test_auto_resumes_with_the_solver_that_began(run, monkeypatch, old):
    choose = preparation._choose_solver

    def choose_otherwise(game, settings, *rest):
        solver = "penalty" if settings.solver == "auto" else settings.solver
        return choose(game, replace(settings, solver=solver), *rest)

    monkeypatch.setattr(preparation, "_choose_solver", choose_otherwise)
    folder, settings = (FORMAT_1, {"N": 32, "steps": 4}) if old else (run, {"N": 1024})
    assert resume(folder, EmissionsTax(dt=0.5), **settings).solver.settings.solver == "lagrangian"


def test_a_run_from_a_larger_machine_with_a_gpu_opens(finished, run):
    edit(run, lambda content: content["answer"]["settings"].update(accelerator="cuda", N=10**10))
    assert smfg.Solution.load(run).principal_cost == finished[1]["principal_cost"]


def test_a_trainers_own_checkpoint_of_format_1_is_taken_up():
    state = torch.load(FORMAT_1 / "last.ckpt", weights_only=True)["solver_state"]
    game = smfg.prepare(EmissionsTax(dt=0.5), N=32, steps=4)
    game.solver.load_state_dict(state)
    assert smfg.Solution.from_game(game).summary() == smfg.Solution.load(FORMAT_1).summary()
