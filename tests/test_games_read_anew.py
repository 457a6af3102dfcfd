"""A folder of version 0.1.0 opens with its numbers, even if its game now means something else."""

import json
from pathlib import Path

import pytest
from games_read_anew import GAMES, WithBounds

import stackelberg_mfg as smfg

FOLDERS = Path(__file__).parent / "data" / "read_anew"


@pytest.mark.parametrize("game", GAMES)
def test_it_opens_as_it_was_understood_and_says_so_also_when_saved_again(game, tmp_path):
    stored = json.loads((FOLDERS / game.__name__ / "summary.json").read_text())
    first = smfg.Solution.load(FOLDERS / game.__name__, game=game)
    first.save(tmp_path / "again")
    for solution in (first, smfg.Solution.load(tmp_path / "again", game=game)):
        assert solution.principal_cost == pytest.approx(stored["principal_cost"], rel=1e-4)
        assert any("as version 0.1.0 understood" in notice for notice in solution.notices)


def test_a_new_run_of_the_loaded_game_is_judged_as_today():
    loaded = smfg.Solution.load(FOLDERS / "WithBounds", game=WithBounds)
    with pytest.raises(smfg.InputError, match="state_bounds"):
        smfg.solve_equilibrium(loaded.game, 0.5)
