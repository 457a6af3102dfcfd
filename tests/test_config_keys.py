"""From the command line to a job: what is understood, and what is refused."""

import subprocess
import sys
from dataclasses import asdict

import pytest
import yaml
from run_helpers import ROOT

from stackelberg_mfg import InputError
from stackelberg_mfg.runs.config.keys import built_in_parameters, job_for
from stackelberg_mfg.settings import CHOICES, Settings
from stackelberg_mfg.storage.targets import BUILT_IN, import_game


def options(group):
    return sorted(path.stem for path in (ROOT / "conf" / group).glob("*.yaml"))


def test_the_default_config_is_the_default_of_the_python_api():
    job = job_for([])
    assert job.settings == Settings()
    assert job.parameters == import_game(job.target)().parameter_values()


@pytest.mark.parametrize("target", BUILT_IN)
def test_model_files_list_every_parameter_of_their_class(target):
    assert built_in_parameters()[target].keys() == import_game(target)().parameter_values().keys()


@pytest.mark.parametrize(
    ("model", "differences"),
    [
        ("emissions_tax", {}),
        ("epidemic", {}),
        ("contract_variance", {"gamma": 0.5}),
        ("contract_mean_state", {"beta1": 0.25}),
        ("contract_mean_control", {"beta2": 0.5}),
    ],
)
def test_presets_differ_from_their_class_only_as_the_paper_says(model, differences):
    job = job_for([f"model={model}"])
    assert job.model == model
    assert job.parameters == import_game(job.target)(**differences).parameter_values()


@pytest.mark.parametrize("group", ["solver", "network", "penalty"])
def test_each_choice_of_a_setting_is_an_option_of_its_group(group):
    assert options(group) == sorted(CHOICES[group])
    for option in options(group):
        assert getattr(job_for([f"{group}={option}"]).settings, group) == option


def test_values_are_read_as_people_type_them():
    typed = [
        "γ=3",
        "ν=1e2",
        "λ_aim=−0.25",
        "N=1e4",
        "dt=1/50",
        "+a=[1,1/2]",
        "policy=t_x",
        "payment=true",
        "seed=010",
    ]
    job = job_for(typed)
    expected = {"gamma": 3, "nu": 100, "lambda_aim": -0.25, "N": 10000, "dt": 0.02, "a": [1, 0.5], "seed": 10}
    assert (job.parameters | asdict(job.settings)).items() >= {
        **expected,
        "policy": "t_x",
        "payment": True,
    }.items()
    assert type(job.settings.N) is type(job.overrides["N"]) is int
    assert job.overrides["dt"] == 0.02


def test_a_key_may_stand_under_its_group(tmp_path):
    nested = ["model.γ=3", "solver.nu=4", "+network.width=5", "logger=wandb", "logger.wandb.name=a.b"]
    assert job_for(nested) == job_for(["gamma=3", "nu=4", "width=5", "logger=wandb", "wandb.name=a.b"])
    (tmp_path / "e.yaml").write_text("model.gamma: 3\nsolver.nu: 4\nwidth: 5")
    assert job_for([f"experiment={tmp_path}/e.yaml"]).same_result(job_for(nested))
    (tmp_path / "e.yaml").write_text("model.gamma: 3\ngamma: 4")
    with pytest.raises(InputError, match="gamma is set twice"):
        job_for([f"experiment={tmp_path}/e.yaml"])


def test_wandbs_variables_hold_unless_a_key_is_given(monkeypatch):
    for variable in ("PROJECT", "ENTITY", "RUN_GROUP", "NAME"):
        monkeypatch.setenv(f"WANDB_{variable}", variable.lower())
    monkeypatch.setenv("WANDB_TAGS", "a,b c")
    found = {"project": "project", "entity": "entity", "group": "run_group", "name": "name", "mode": None}
    assert job_for(["logger=wandb"]).wandb == found | {"tags": ["a", "b c"]}
    typed = ["logger=wandb", "wandb.project=stackelberg-mfg", "wandb.name=mine", "wandb.tags=[]"]
    assert job_for(typed).wandb == found | {"project": "stackelberg-mfg", "name": "mine", "tags": []}
    monkeypatch.setenv("WANDB_PROJECT", "")
    for empty in ([], ["wandb.project=null"], ["wandb.project=''"]):
        assert job_for(["logger=wandb", *empty]).wandb["project"] == "stackelberg-mfg"


def test_a_flags_value_may_follow_it(smfg):
    assert "write gamma=-1" in smfg("train", "--gamma", "-1", "N=64").err
    assert "Write experiment=conf/mine.yaml" in smfg("train", "-cp", "conf", "-cn", "mine").err


def test_a_sweeps_configs_are_printed_and_nothing_runs(smfg, tmp_path):
    printed = smfg("train", "-m", "gamma=1,2", "seed=3,4", "--cfg", "job").out
    assert [(job["gamma"], job["seed"]) for job in yaml.safe_load_all(printed)] == [
        (1, 3),
        (1, 4),
        (2, 3),
        (2, 4),
    ]
    assert yaml.safe_load(smfg("train", "--cfg", "all").out).keys() >= {"hydra", "gamma"}
    assert not list(tmp_path.iterdir())


def test_names_for_wandb_stay_text():
    job = job_for(["logger=wandb", "wandb.name=1e3", "wandb.group=é, (a=b)", "wandb.tags=[x,2024]"])
    assert job.wandb.items() >= {"name": "1e3", "group": "é, (a=b)", "tags": ["x", "2024"]}.items()


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("gama=3", "Did you mean 'gamma'"),
        ("+gama=3", "Did you mean 'gamma'"),
        ("++gama=3", "Did you mean 'gamma'"),
        ("n=3", "Did you mean 'N'"),
        ("beta=1", "'beta' is a parameter of Epidemic, not of model=systemic_risk"),
        ("model=systemc_risk", "Did you mean 'systemic_risk'"),
        ("model=absent/game.yaml", "Cannot find the file absent/game.yaml"),
        ("solver=newton", "Unknown solver 'newton'"),
        ("gamma=0,5", "add -m. Write a decimal with a point"),
        ("gamma='0,5'", "Write decimals with a point"),
        ("_target_=game.Herding", "belongs in a model file"),
        ("gamma", "key=value"),
        ("gamma=", "gamma needs a value"),
        ("a=[1,", "Write a list without spaces"),
        ("gamma=nan", "gamma must be a finite number"),
        ("gamma=1/0", "gamma must be a finite number"),
        ("gamma=${nothing}", "'nothing' not found"),
        ("payment=1", "payment must be true or false"),
        ("N=10.5", "N must be a whole number"),
        ("shards=0", "shards must be a whole number"),
        ("checkpoint_seconds=-1", "checkpoint_seconds must not be negative"),
        ("wandb.project=x", "need logger=wandb"),
        ("hydra/launcher=joblib", "Add -m"),
        ("model.gama=3", "Did you mean 'gamma'"),
        ("model._target_=game.Herding", "belongs in a model file"),
        ("--gamma=10", "write gamma=10"),
        ("--mu=1", "write mu=1"),
        ("-N=64", "write N=64"),
        ("--learning-rate", "write learning_rate=VALUE"),
        ("--config-name=mine", "Write experiment=mine.yaml"),
        ("--config-path=conf", "Write experiment=conf/FILE.yaml"),
        ("--info", "--cfg job"),
        ("~gamma", "Write gamma=VALUE"),
        ("~experiment", "Write experiment=null"),
    ],
)
def test_bad_input_is_refused_by_name_and_leaves_nothing(smfg, tmp_path, argument, message):
    result = smfg("train", argument)
    assert result.code == 2
    assert message in result.err
    assert len(result.err.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def test_one_job_cannot_be_a_sweep():
    with pytest.raises(InputError, match="several values"):
        job_for(["seed=range(3)"])


def test_the_printed_config_is_a_model_file_for_the_same_job(smfg, tmp_path):
    typed = ["model=systemic_risk_3d", "gamma=7", "solver=penalty", "learning_rate=1e-5"]
    (tmp_path / "again.yaml").write_text(smfg("train", *typed, "--cfg", "job").out)
    assert job_for(["model=again.yaml"]).same_result(job_for(typed))


def test_help_and_refusals_do_not_import_torch(tmp_path):
    script = """
import contextlib, sys
from stackelberg_mfg.runs.cli import main
with contextlib.suppress(SystemExit):
    main(["train", "--help"])
codes = [main(["train", *typed.split()]) for typed in ("gama=1", "model=typo", "-m N=64,-1")]
print(codes, [name for name in ("torch", "matplotlib", "wandb", "ray") if name in sys.modules])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert "systemic_risk_3d" in done.stdout
    assert done.stdout.splitlines()[-1] == "[2, 2, 2] []"
