"""Users' model and experiment files, as their editors save them."""

import re

import pytest
import yaml
from run_helpers import OWN_GAME, ROOT

from stackelberg_mfg import InputError
from stackelberg_mfg.runs.config.keys import job_for
from stackelberg_mfg.runs.config.yaml_files import read_yaml

CLEAN = "# @package _global_\n# Régulateur\nmodel: emissions_tax\nprice: 2.5\nlearning_rate: 0.001\nN: 10\n"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    "saved",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(": ", ":\t"),
        CLEAN.replace(": ", ":\u00a0"),
        CLEAN.replace("0.001", "1e-3"),
        CLEAN.replace("10", "010"),
    ],
    ids=range(12),
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, saved):
    expected = {"model": "emissions_tax", "price": 2.5, "learning_rate": 0.001, "N": 10}
    assert read_yaml(write(tmp_path / "file.yaml", saved)) == expected


@pytest.mark.parametrize("group", ["model", "experiment"])
@pytest.mark.parametrize(
    "saved", [CLEAN.encode("utf-8-sig"), CLEAN.partition("\n")[2]], ids=["mark", "no header"]
)
def test_values_take_effect_whatever_became_of_the_package_header(tmp_path, group, saved):
    write(tmp_path / "mine.yaml", saved)
    typed = ["model=emissions_tax", "price=2.5", "learning_rate=0.001", "N=10"]
    assert job_for([f"{group}=mine.yaml"]).same_result(job_for(typed))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("gamma: 0,5", "gamma: cannot read '0,5'"),
        ("N: 10 000", "N: cannot read '10 000'"),
        ("a: [0,5, 1,5]", "line 1: [0,5, 1,5] seems to use decimal commas"),
        ("T: 1:30", "T must be a finite number"),
        ("gamma: 1\nγ: 2", "line 2: gamma is set twice"),
        ("N:\nseed: 1", "line 1: N has no value"),
        ("a:\n\t- 1", "line 2: YAML does not allow a tab"),
        ("gamma:10", "a space after each colon"),
        ("seed: 1\ngamma:10\nN: 64", "line 2"),
        ("gama: 1", "Did you mean 'gamma'"),
        ("_target_: game.Herding", "belongs in a model file"),
        ("# nothing", "sets no keys"),
        ("```yaml\ngamma: 1\n```", "Markdown"),
        ("gamma: 1\n---\ngamma: 2", "single document"),
        ("model:\n  gamma: 1", "all keys go at the top level"),
        ("defaults:\n  - override /solver: nested\nsolver: penalty", "sets solver twice"),
        ("gamma: !!python/object/apply:os.getcwd []", "is not supported"),
        ("policy: é".encode("cp1252"), "line 1: this text is not UTF-8"),
    ],
)
def test_what_yaml_would_misread_is_refused(tmp_path, content, message):
    write(tmp_path / "bad.yaml", content)
    with pytest.raises(InputError, match=re.escape(message)):
        job_for(["experiment=bad.yaml"])


def test_the_command_line_wins_over_the_experiment_and_that_over_the_model(tmp_path):
    write(
        tmp_path / "files/m.yaml",
        "model: systemic_risk\ngamma: 1\na: 1.5\nc: 2\nsolver: nested\nnetwork: lstm",
    )
    write(tmp_path / "files/e.yaml", "model: m.yaml\ngamma: 2\na: 2.5\nsolver: penalty\npenalty: adaptive")
    job = job_for(["experiment=files/e.yaml", "gamma=3", "penalty=geometric"])
    assert job.model == "m"
    assert [job.parameters[key] for key in ("gamma", "a", "c")] == [3, 2.5, 2]
    assert (job.settings.penalty, job.settings.solver, job.settings.network) == (
        "geometric",
        "penalty",
        "lstm",
    )


def test_a_path_may_hold_any_character(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    write(tmp_path / "γ=1, (é)/my game.yml", "model: epidemic\nbeta: 0.3")
    job = job_for(["model=~/γ=1, (é)/my game.yml"])
    assert job.parameters["beta"] == 0.3
    assert job.overrides == {"model": "~/γ=1, (é)/my game.yml"}


@pytest.mark.parametrize(
    "typed",
    [
        ["model=project/herding.py", "pull=2"],
        ["model=project/herding.py:Herding", "pull=2"],
        ["model=project/beside.yaml"],
        ["--config-dir", "project/conf", "model=named"],
        ["--config-dir", "project/conf", "experiment=hydra_style"],
    ],
)
def test_a_users_game_needs_no_installing(smfg, tmp_path, typed):
    write(tmp_path / "project/herding.py", OWN_GAME)
    for name in ("beside.yaml", "conf/model/named.yaml"):
        write(tmp_path / "project" / name, "_target_: herding.Herding\npull: 2")
    write(tmp_path / "project/conf/experiment/hydra_style.yaml", "defaults:\n  - override /model: named")
    keys = yaml.safe_load(smfg("train", *typed, "aim=1/4", "--cfg", "job").out)
    assert keys["_target_"] == f"{tmp_path / 'project/herding.py'}:Herding"
    assert (keys["pull"], keys["aim"], keys["T"]) == (2, 0.25, 2)


def test_a_game_in_an_installed_package_is_found(tmp_path, monkeypatch):
    write(tmp_path / "site-packages/installed_games/__init__.py", "")
    write(tmp_path / "site-packages/installed_games/herd.py", OWN_GAME)
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    write(tmp_path / "m.yaml", "_target_: installed_games.herd.Herding")
    assert job_for(["model=m.yaml"]).target == "installed_games.herd.Herding"


@pytest.mark.parametrize(
    ("source", "model", "message"),
    [
        (OWN_GAME, "_target_: game.Herding\npul: 1", "Did you mean 'pull'"),
        (OWN_GAME, "_target_: game.Herdin", "Did you mean 'Herding'"),
        (OWN_GAME, "_target_: absent.Herding", "Cannot find the module 'absent'"),
        (OWN_GAME, "_target_: os.system", "defines no subclass of Game"),
        (OWN_GAME, "pull: 1", "names no game"),
        (OWN_GAME.replace("aim", "width"), "_target_: game.Herding", "Herding.width"),
        (OWN_GAME + "class Other(Herding): ...", "_target_: game.py", "defines Herding, Other"),
    ],
    ids=range(7),
)
def test_a_wrong_model_file_is_explained(tmp_path, source, model, message):
    write(tmp_path / "game.py", source)
    write(tmp_path / "m.yaml", model)
    with pytest.raises(InputError, match=message):
        job_for(["model=m.yaml"])


def test_a_users_file_is_not_silently_hidden_by_a_built_in_one(smfg, tmp_path):
    write(tmp_path / "conf/model/epidemic.yaml", "model: systemic_risk")
    result = smfg("train", "--config-dir", "conf", "model=epidemic")
    assert result.code == 2
    assert "has the name of a built-in file" in result.err


def test_the_manuals_files_mean_what_it_says(tmp_path):
    for block in re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/running.md").read_text(), re.S):
        write(tmp_path / block.split()[1], block)
    write(tmp_path / "my_game.py", OWN_GAME.replace("Herding", "MyGame").replace("pull", "cost"))
    assert job_for(["model=costly.yaml"]).parameters["cost"] == 2
    typed = ["model=emissions_tax", "solver=penalty", "penalty=geometric", "nu=100", "damage=4"]
    assert job_for(["experiment=stiff.yaml"]).same_result(job_for(typed))
