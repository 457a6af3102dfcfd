"""Every command, flag, config key and `_target_` in the reference of release b66f519."""

import json
import shutil
from pathlib import Path

import pytest
import yaml
from released_command import command, copy_of, summary_of

# A warning breaks no promise.
pytestmark = pytest.mark.filterwarnings("ignore")

HERE = Path(__file__).parent
# What the release printed for `smfg train LINE --cfg job`.
CONFIGS = json.loads((HERE / "configs.json").read_text())
TINY = "dt=0.5 N=32 width=4 steps=2"
KEYS = {
    **{"policy": "t_mu", "N": 64, "populations": 2, "steps": 5, "seed": 3, "nu": 2, "width": 4},
    **{"precision": 64, "accelerator": "cpu", "knots": 5, "tolerance": 0.1, "depth": 1},
    **{"learning_rate": 0.1, "penalty_function": "quadratic_linear", "penalty_threshold": 2},
    **{"nu_growth": 3, "nu_every": 7, "nu_max": 50, "threads": 1, "shards": 2, "checkpoint_seconds": 0},
}
GROUPS = {
    "solver": ["auto", "lagrangian", "penalty", "explicit_payment", "nested"],
    "network": ["feedforward", "lstm", "per_step"],
    "penalty": ["constant", "geometric", "adaptive"],
    "logger": ["csv", "wandb"],
}
SETTINGS = {*KEYS, *GROUPS}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def config(capsys):
    def printed(line, flag="--cfg job"):
        capsys.readouterr()
        assert command(f"train {line} {flag}") == 0
        return yaml.safe_load(capsys.readouterr().out)

    return printed


@pytest.mark.parametrize("line", CONFIGS)
def test_a_model_or_preset_describes_the_same_game(line, config):
    """The library may choose other default settings, but not another game or method."""
    released = CONFIGS[line]
    kept = {key: released[key] for key in released.keys() - SETTINGS | {"solver", "network", "policy"}}
    assert config(line).items() >= kept.items()


@pytest.mark.parametrize("line", [line for line in CONFIGS if line.startswith("model=")])
def test_a_printed_config_is_still_a_model_file(line, config):
    Path("saved.yaml").write_text(yaml.safe_dump(CONFIGS[line]))
    assert config("model=saved.yaml").items() >= CONFIGS[line].items()


@pytest.mark.parametrize(("group", "option"), [(group, name) for group in GROUPS for name in GROUPS[group]])
def test_every_option_of_every_group(group, option, config):
    assert config(f"model=contract_variance {group}={option}")[group] == option


def test_every_key(config):
    assert config(" ".join(f"{key}={value}" for key, value in KEYS.items())).items() >= KEYS.items()
    wandb = {"project": "p", "entity": "e", "group": "g", "name": "n", "mode": "disabled"}
    line = " ".join(f"wandb.{key}={value}" for key, value in wandb.items())
    assert config(f"logger=wandb wandb.tags=[a] {line}")["wandb"].items() >= (wandb | {"tags": ["a"]}).items()
    assert config("accelerator=cuda", "-c job")["accelerator"] == "cuda"
    assert config("hydra.run.dir=here", "--cfg hydra")["run"]["dir"] == "here"
    spelt = config("γ=3 ν=100 λ_aim=0.4 dt=1/50 N=1e4 a=[1,2]")
    assert [spelt[key] for key in ("gamma", "nu", "lambda_aim", "dt", "N", "a")] == [
        3,
        100,
        0.4,
        0.02,
        1e4,
        [1, 2],
    ]


@pytest.mark.parametrize(
    "line",
    [
        "model=mine.py:Market discount=0.7 types=3",
        "model=costly.yaml types=3",
        "experiment=trial.yaml",
        "--config-dir own model=named types=3",
        "-cd own experiment=named",
    ],
)
def test_every_way_to_name_a_users_game(line, config):
    shutil.copy(HERE / "released_games.py", "mine.py")
    model = "_target_: mine.Market\ndiscount: 0.7\n"
    files = {
        "costly.yaml": model,
        "trial.yaml": "model: costly.yaml\ntypes: 3\n",
        "own/model/named.yaml": model,
        "own/experiment/named.yaml": "defaults:\n  - override /model: named\ntypes: 3\n",
    }
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    assert config(line).items() >= {"discount": 0.7, "types": 3, "price": 1.5}.items()


def test_a_run_writes_the_same_files_and_keys():
    assert command(f"train model=emissions_tax {TINY} hydra.run.dir=run") == 0
    released = copy_of("finished/nested")
    assert {path.name for path in Path("run").iterdir()} >= {
        "overview.png",
        *(p.name for p in released.iterdir()),
    }
    assert summary_of("run").keys() >= summary_of(released).keys()
    for table in released.glob("*.csv"):
        old, new = (
            set(path.read_text().splitlines()[0].split(",")) for path in (table, "run" / Path(table.name))
        )
        assert new >= old


@pytest.mark.slow
@pytest.mark.parametrize("how", ["-m", "--multirun hydra/launcher=joblib hydra.launcher.n_jobs=1"])
def test_a_sweep_over_a_users_own_parameter(how):
    shutil.copy(HERE / "released_games.py", "mine.py")
    line = f"model=mine.py:Market discount=0,1 {TINY} hydra.sweep.dir=sweep"
    assert command(f"train {how} {line}") == 0
    assert [summary_of(f"sweep/{job}")["parameters"]["discount"] for job in "01"] == [0, 1]
    assert command("resume sweep --trust hydra/launcher=joblib hydra.launcher.n_jobs=1") == 0
    assert command("report sweep") == 0


@pytest.mark.parametrize("launcher", ["basic", "joblib", "ray", "submitit_local", "submitit_slurm"])
def test_every_launcher_can_be_named(launcher, config):
    printed = config(f"hydra/launcher={launcher}", "--cfg hydra")
    assert launcher.split("_")[-1] in printed["launcher"]["_target_"].lower()


@pytest.mark.parametrize("name", ["paper", "study"])
def test_the_studies_take_a_folder_and_keys(name, capsys):
    """They run for minutes, so a bad value stops them once the arguments have been read."""
    assert command(f"{name} somewhere precision=5") == 2
    assert "precision" in capsys.readouterr().err


def test_help_version_and_exit_codes(capsys):
    assert command("dashboard --help") == command("--version") == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("--project", "--entity", "stackelberg-mfg"))
    assert command("train no_such_key=1") == command("resume nowhere") == 2
