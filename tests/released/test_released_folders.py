"""Run folders written by release b66f519 keep opening, whole, and its unfinished ones keep resuming."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import released_games
from released_command import command, copy_of, summary_of
from released_numbers import numbers_of

from stackelberg_mfg import InputError, Solution

# A warning breaks no promise.
pytestmark = pytest.mark.filterwarnings("ignore")

HERE = Path(__file__).parent
EXPECTED = json.loads((HERE / "expected.json").read_text())
FINISHED = [name for name in EXPECTED if name.startswith("finished/")]
INTERRUPTED = [name for name in EXPECTED if name.startswith("interrupted/")]
OWN_GAMES = {
    "own_game": released_games.Market,
    "own_finite_game": released_games.Adoption,
    "concave_utility": released_games.Sales,
}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(folder):
    return Solution.load(folder, game=OWN_GAMES.get(Path(folder).name))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def assert_same_numbers(solution, name):
    found = numbers_of(solution)
    for key, expected in EXPECTED[name].items():
        # Another processor rounds single precision differently.
        np.testing.assert_allclose(found[key], expected, rtol=2e-4, atol=2e-5, err_msg=key)
        assert np.shape(found[key]) == np.shape(expected), key


def assert_history_begins_with(solution, rows):
    assert len(solution.history) >= len(rows) > 0
    for found, row in zip(solution.history, rows, strict=False):
        assert {key: found[key] for key in row} == pytest.approx({key: float(row[key]) for key in row})


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_opens_with_the_same_numbers_and_is_only_read(name):
    folder = copy_of(name)
    before, summary = contents(folder), summary_of(folder)
    solution = load(folder)
    assert_same_numbers(solution, name)
    assert_history_begins_with(solution, rows_of(folder / "metrics.csv"))
    assert solution.principal_cost_stderr == pytest.approx(summary["principal_cost_stderr"], 0.01, 1e-6)
    assert solution.game.parameter_values().items() >= summary["parameters"].items()
    assert {key: getattr(solution.settings, key) for key in summary["settings"]} == summary["settings"]
    assert command(f"resume {folder}") == 0
    assert contents(folder) == before


@pytest.mark.slow
@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_can_be_certified_drawn_and_saved_again(name):
    again = Path("again", Path(name).name)
    load(copy_of(name)).save(again)
    assert summary_of(again)["status"] in ("converged", "not_converged")
    assert_same_numbers(load(again), name)


def test_a_users_game_is_imported_only_on_trust():
    finished, interrupted = copy_of("finished/own_finite_game"), copy_of("interrupted/own_game")
    with pytest.raises(InputError, match="trust"):
        Solution.load(finished)
    assert command(f"resume {interrupted}") == 2
    assert_same_numbers(Solution.load(finished, trust=True), "finished/own_finite_game")


@pytest.mark.parametrize("name", INTERRUPTED)
def test_an_interrupted_run_opens_as_it_stands(name):
    assert_same_numbers(load(copy_of(name)), name)


@pytest.mark.parametrize(
    "name",
    [
        "lagrangian",
        "finite",
        pytest.param("lagrangian_sampling", marks=pytest.mark.slow),
        pytest.param("own_game", marks=pytest.mark.slow),
    ],
)
def test_an_interrupted_run_resumes_and_converges(name):
    folder = copy_of(f"interrupted/{name}")
    done = rows_of(folder / "metrics.csv")
    assert command(f"resume {folder} --trust") == 0
    summary, solution, expected = summary_of(folder), load(folder), EXPECTED[f"resumed/{name}"]
    assert summary["status"] == "converged"
    assert_history_begins_with(solution, done)
    # The search may take another way to the same answer.
    assert summary["principal_cost"] == pytest.approx(expected["principal_cost"], rel=0.01)
    np.testing.assert_allclose(solution.curves["policy_0"], expected["curves.policy_0"], atol=0.02)


def test_an_interrupted_penalty_run_resumes_to_the_same_numbers():
    folder = copy_of("interrupted/penalty")
    assert command(f"resume {folder}") == 0
    assert_same_numbers(load(folder), "resumed/penalty")


def test_a_sweep_reports_and_resumes():
    folder = copy_of("sweep")
    finished = contents(folder / "0")
    assert command("report sweep") == 0
    assert [row["status"] for row in rows_of(folder / "results.csv")] == [
        "not_converged",
        "interrupted",
        "unfinished",
    ]
    assert command("resume sweep") == 0
    rows = rows_of(folder / "results.csv")
    assert [float(row["damage"]) for row in rows] == [1, 2, 4]
    assert [float(row["principal_cost"]) for row in rows] == pytest.approx(
        [EXPECTED[f"sweep/{job}"]["principal_cost"] for job in range(3)], rel=2e-4
    )
    assert contents(folder / "0") == finished
    assert "damage" in (folder / "report.html").read_text(encoding="utf-8")
