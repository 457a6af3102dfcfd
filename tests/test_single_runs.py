"""One run from the command line: its folder, its faults, and resuming it."""

import errno
import os
import re
import shutil
import signal
from pathlib import Path

import pytest
from run_helpers import OWN_GAME, TINY, contents, result_of, summary_of

from stackelberg_mfg import DivergenceError, InputError
from stackelberg_mfg.runs.jobs import single_run, train_job
from stackelberg_mfg.runs.jobs.lock import locked
from stackelberg_mfg.runs.jobs.single_run import run_overrides
from stackelberg_mfg.runs.jobs.train_job import write_overview
from stackelberg_mfg.solvers.strategy_solver import StrategySolver
from stackelberg_mfg.storage import read_checkpoint
from stackelberg_mfg.storage.files import FORMAT_VERSION

pytestmark = pytest.mark.usefixtures("no_overview")

RUN = ["train", *TINY, "hydra.run.dir=run"]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uninterrupted")
    run_overrides(TINY, folder)
    return folder


@pytest.fixture
def after_step(monkeypatch):
    """Arranges for `action` to happen once, when that many steps are done."""

    def arrange(steps, action):
        waiting = [action]
        monkeypatch.setattr(
            train_job, "advance", lambda bar, row: row["step"] + 1 == steps and waiting and waiting.pop()()
        )

    return arrange


def saved_steps(folder):
    return len(read_checkpoint(folder).result["history"]["step"])


def test_a_run_writes_its_folder_and_a_summary_without_noise(smfg, uninterrupted, monkeypatch):
    monkeypatch.setattr(train_job, "write_overview", write_overview)
    folder = Path("γ=10, (new) 'é'")
    result = smfg("train", *TINY, f"hydra.run.dir={folder}")
    summary = summary_of(folder)
    assert (result.code, summary["status"]) == (0, "not_converged")
    assert all("steps" in line for line in result.err.splitlines())
    expected = "curves.csv exact.csv job.json last.ckpt metrics.csv overview.png summary.json"
    assert sorted(path.name for path in contents(folder)) == expected.split()
    assert (
        summary.items()
        >= {"format_version": FORMAT_VERSION, "model": "systemic_risk", "seed": 0, "steps": 4}.items()
    )
    for text in (f"{summary['principal_cost']:.6g} ±", "exploitability", "policy error", str(folder)):
        assert text in result.out
    assert summary["failures"][0].split()[0] in result.out
    assert len((folder / "curves.csv").read_text().splitlines()) == 1 + 4
    assert saved_steps(folder) == 4
    assert result_of(folder) == result_of(uninterrupted)


def test_a_folder_that_holds_a_run_is_never_overwritten(smfg, uninterrupted):
    before = contents(uninterrupted)
    result = smfg("train", *TINY, "seed=1", f"hydra.run.dir={uninterrupted}")
    assert result.code == 2
    assert "never overwritten" in result.err
    assert smfg("resume", uninterrupted).code == 0
    assert run_overrides(TINY, uninterrupted) == summary_of(uninterrupted)
    with pytest.raises(InputError, match="other settings"):
        run_overrides([*TINY, "gamma=1"], uninterrupted)
    assert contents(uninterrupted) == before


def test_a_users_own_file_is_not_written_over(smfg):
    Path("error.log").write_text("from the scheduler")
    assert "already holds error.log" in smfg("train", *TINY, "hydra.run.dir=.").err
    assert Path("error.log").read_text() == "from the scheduler"


def test_runs_started_at_the_same_time_get_folders_of_their_own(smfg, monkeypatch):
    monkeypatch.setattr(single_run, "continue_run", lambda folder, trust: None)
    for _ in range(3):
        smfg("train", "hydra.run.dir=outputs/${now:same}")
    assert sorted(path.parent.name for path in Path("outputs").glob("*/job.json")) == [
        "same",
        "same-2",
        "same-3",
    ]


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("~/run", "home/run"),
        ("out/${hydra:runtime.choices.model}", "out/m"),
        ("~draft/run", "~draft/run"),
        ("out/${hydra.job.override_dirname}", "out/gamma=3,model=m.yaml"),
    ],
)
def test_a_folders_name_is_read_as_the_shell_and_hydra_would(smfg, monkeypatch, tmp_path, typed, expected):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setattr(single_run, "continue_run", lambda folder, trust: None)
    Path("m.yaml").write_text("model: systemic_risk")
    smfg("train", "model=m.yaml", "γ=3", f"hydra.run.dir={typed}")
    assert [path.parent for path in Path().rglob("job.json")] == [Path(expected)]


@pytest.mark.parametrize("typed", ["hydra.sweep.dir=s", "hydra.job.chdir=true", "hydra.output_subdir=.hydra"])
def test_a_key_of_hydras_that_has_no_effect_is_named(smfg, monkeypatch, typed):
    monkeypatch.setattr(single_run, "continue_run", lambda folder, trust: None)
    assert f"{typed.partition('=')[0]} has no effect" in smfg("train", typed).err


@pytest.mark.parametrize(("argument", "message"), [("dt=0.3", "dt must divide T"), ("N=1e12", "memory")])
def test_a_run_that_the_game_refuses_leaves_no_folder(smfg, argument, message):
    result = smfg(*RUN, argument)
    assert result.code == 2
    assert message in result.err
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("number", "code", "overrides"),
    [
        (signal.SIGTERM, 143, []),
        (signal.SIGINT, 130, ["solver=penalty", "penalty=geometric", "nu_every=1"]),
        (signal.SIGTERM, 143, ["model=epidemic", "T=3"]),
    ],
)
def test_a_signal_checkpoints_and_the_resumed_run_is_the_same(smfg, after_step, number, code, overrides):
    handler = signal.getsignal(number)
    after_step(2, lambda: signal.raise_signal(number))
    result = smfg(*RUN, *overrides)
    assert (result.code, summary_of("run")["status"], saved_steps("run")) == (code, "interrupted", 2)
    assert "smfg resume run" in result.err
    assert signal.getsignal(number) == handler
    assert smfg("resume", "run").code == 0
    run_overrides([*TINY, *overrides], Path("whole"))
    assert result_of("run") == result_of("whole")


@pytest.mark.parametrize("kept", [["job.json"], ["job.json", "last.ckpt"]])
def test_a_run_killed_before_its_first_checkpoint_or_after_its_last_resumes(smfg, uninterrupted, kept):
    Path("run").mkdir()
    for name in kept:
        shutil.copy(uninterrupted / name, "run")
    Path("run/.last.ckpt.partial").write_bytes(b"PK")
    assert smfg("resume", "run").code == 0
    assert result_of("run") == result_of(uninterrupted)


def test_a_requeued_slurm_job_continues_in_its_folder(smfg, after_step, monkeypatch, uninterrupted):
    monkeypatch.setenv("SLURM_JOB_ID", "4242")
    after_step(2, lambda: signal.raise_signal(signal.SIGTERM))
    assert smfg("train", *TINY).code == 143
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    after_step(1, lambda: pytest.fail("The first step was repeated."))
    assert smfg("train", *TINY).code == 0
    (folder,) = Path("outputs").iterdir()
    assert result_of(folder) == result_of(uninterrupted)


def test_a_full_disk_destroys_nothing(smfg, after_step, monkeypatch, uninterrupted):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as disk:
        after_step(3, lambda: disk.setattr(os, "fsync", full))
        result = smfg(*RUN, "checkpoint_seconds=0")
    assert result.code == 2
    assert "last.ckpt: No space left on device" in result.err
    assert saved_steps("run") == 2
    assert not list(Path("run").glob("*.partial"))
    assert smfg("resume", "run").code == 0
    assert result_of("run") == result_of(uninterrupted)


def test_a_truncated_checkpoint_is_named_and_left_alone(smfg, uninterrupted):
    Path("run").mkdir()
    shutil.copy(uninterrupted / "job.json", "run")
    half = (uninterrupted / "last.ckpt").read_bytes()[:2000]
    Path("run/last.ckpt").write_bytes(half)
    result = smfg("resume", "run")
    assert result.code == 2
    assert "truncated or damaged" in result.err
    assert Path("run/last.ckpt").read_bytes() == half


def test_a_checkpoint_of_another_job_is_not_continued(smfg, uninterrupted):
    Path("run").mkdir()
    shutil.copy(uninterrupted / "last.ckpt", "run")
    Path("run/job.json").write_text(
        (uninterrupted / "job.json").read_text().replace('"gamma": 10.0', '"gamma": 5')
    )
    assert "does not belong to the job" in smfg("resume", "run").err


def test_divergence_fails_the_run_and_keeps_the_last_good_checkpoint(smfg, after_step, monkeypatch):
    def diverge(solver):
        raise DivergenceError("Training diverged at step 2: the gradient is not finite.")

    after_step(2, lambda: monkeypatch.setattr(StrategySolver, "update", diverge))
    result = smfg(*RUN, "checkpoint_seconds=0")
    assert (result.code, summary_of("run")["status"], saved_steps("run")) == (1, "failed", 2)
    assert "step 2: the gradient" in result.err
    assert "Traceback" not in result.err
    assert "DivergenceError" in Path("run/error.log").read_text()


def test_two_processes_cannot_work_in_one_folder(smfg, uninterrupted):
    Path("run").mkdir()
    shutil.copy(uninterrupted / "job.json", "run")
    with locked(Path("run")):
        assert "Another process" in smfg("resume", "run").err


@pytest.mark.parametrize(("typed", "message"), [([], "holds no run"), (["steps=9"], "steps cannot be set")])
def test_resume_refuses_what_it_cannot_do(smfg, typed, message):
    result = smfg("resume", ".", *typed)
    assert result.code == 2
    assert message in result.err


def test_a_users_game_is_resumed_only_with_trust(smfg, after_step):
    Path("mine").mkdir()
    Path("mine/game.py").write_text(OWN_GAME)
    after_step(2, lambda: signal.raise_signal(signal.SIGINT))
    assert "smfg resume run --trust" in smfg(*RUN, "model=mine/game.py", "pull=2").err

    # As a stranger would receive it: the code that the folder names has not been imported.
    Path("mine/was-imported").unlink()
    Path("mine").rename("theirs")
    Path("run/job.json").write_text(Path("run/job.json").read_text().replace("/mine/", "/theirs/"))
    refused = smfg("resume", "run")
    assert refused.code == 2
    assert "theirs/game.py" in refused.err
    assert not Path("theirs/was-imported").exists()

    assert smfg("resume", "run", "--trust").code == 0
    assert Path("theirs/was-imported").exists()
    assert summary_of("run")["parameters"]["pull"] == 2


def test_resuming_notices_an_edited_equation_but_not_a_comment(smfg, after_step):
    def edit(name, source):
        # Under another name, because this process has imported the first.
        job = Path("run/job.json")
        job.write_text(re.sub(r"\w+\.py:", f"{name}:", job.read_text()))
        Path(name).write_text(source)

    Path("game.py").write_text(OWN_GAME)
    after_step(2, lambda: signal.raise_signal(signal.SIGINT))
    smfg(*RUN, "model=game.py")
    edit("edited.py", OWN_GAME.replace("alpha + self", "2 * alpha + self"))
    refused = smfg("resume", "run", "--trust")
    assert (refused.code, saved_steps("run")) == (2, 2)
    assert "have changed" in refused.err and "drift" in refused.err
    edit("commented.py", OWN_GAME.replace("return -p", "return -p  # the cost is quadratic"))
    assert smfg("resume", "run", "--trust").code == 0
    assert summary_of("run")["notices"] == []


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ([*TINY, "depth=5", "nu=10"], {"depth=5": "solver=penalty", "nu=10": "solver=penalty"}),
        ([*TINY, "solver=penalty", "knots=8", "nu=3"], {"knots=8": "solver=penalty does not"}),
        ([*TINY, "model=epidemic", "T=2", "accelerator=auto"], {"N=32": "finite game"}),
    ],
)
def test_a_key_that_nothing_reads_draws_a_notice(smfg, typed, expected):
    result = smfg("train", *typed, "hydra.run.dir=run")
    notices = summary_of("run")["notices"]
    assert result.code == 0 and len(notices) == len(expected)
    for key, reason in expected.items():
        (notice,) = (notice for notice in notices if notice.startswith(key))
        assert reason in notice and notice in " ".join(result.out.split())
