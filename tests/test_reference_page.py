"""docs/reference.md and docs/run-folder.md say what the code does, and leave nothing public out."""

import inspect
import re
from dataclasses import asdict

import pytest
import yaml
from run_helpers import ROOT, TINY, summary_of

import stackelberg_mfg
from stackelberg_mfg import Certificate, FiniteGame, Game, Population, Solution
from stackelberg_mfg.equations.declarations import DECLARATIONS
from stackelberg_mfg.equations.signatures import DECLARED_BY_SIGNATURE, SIGNATURES
from stackelberg_mfg.runs.cli import command_parsers
from stackelberg_mfg.runs.config.keys import MACHINE_KEYS, job_for
from stackelberg_mfg.runs.config.sources import GROUPS
from stackelberg_mfg.settings import Settings


def rows(heading, page="reference.md"):
    """The first table under a heading: for each row, the `code` in each of its cells."""
    section = (ROOT / "docs" / page).read_text().split(f"# {heading}\n")[1]
    table = re.search(r"\|---.*\n((?:\|.*\n)+)", section)[1]
    return [[re.findall("`(.+?)`", cell) for cell in line.split("|")[1:-1]] for line in table.splitlines()]


def listed(heading):
    return {code.partition("(")[0]: code for row in rows(heading) for code in row[0]}


def written_signature(name, function):
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return f"{name}({', '.join(stars.get(p.kind, '') + p.name for p in parameters)})"


def test_commands_and_their_flags():
    documented = {row[0][0].split()[1]: " ".join(row[1]) for row in rows("Commands")}
    parsers = command_parsers()[1]
    assert documented.keys() == parsers.keys()
    for name, parser in parsers.items():
        flags = set(re.findall(r"--[\w-]+", parser.format_help())) - {"--help"}
        assert flags == set(re.findall(r"--[\w-]+", documented[name]))


def test_groups_and_their_defaults():
    documented = {row[0][0]: row[1] for row in rows("Groups")}
    defaults = yaml.safe_load((ROOT / "conf/config.yaml").read_text())["defaults"]
    assert documented.keys() == set(GROUPS)
    for group in set(GROUPS) - {"experiment"}:
        assert set(documented[group]) == {path.stem for path in (ROOT / "conf" / group).glob("*.yaml")}
        assert {group: documented[group][0]} in defaults


def test_keys_and_their_defaults():
    def defaults(heading):
        return {row[0][0]: yaml.safe_load(row[1][0]) for row in rows(heading)}

    job = job_for(["logger=wandb"])
    own = {key: getattr(job, key) for key in MACHINE_KEYS} | {f"wandb.{k}": v for k, v in job.wandb.items()}
    assert defaults("Settings") == asdict(Settings())
    assert defaults("Keys of the command line alone") == own


def test_models_and_their_values():
    table, values = rows("Parameters of the games"), {}
    assert {row[0][0] for row in table} == {path.stem for path in (ROOT / "conf/model").glob("*.yaml")}
    for (model,), (class_name,), pairs in table:
        written = {key: yaml.safe_load(value) for key, value in (pair.split("=") for pair in pairs)}
        values[class_name] = values.get(class_name, {}) | written
        job = job_for([f"model={model}"])
        assert (job.target, job.parameters) == (f"stackelberg_mfg.models.{class_name}", values[class_name])


def test_the_packages_names():
    assert listed("Python").keys() == set(stackelberg_mfg.__all__)
    for name in ("solve", "solve_equilibrium"):
        assert listed("Python")[name] == written_signature(name, getattr(stackelberg_mfg, name))


@pytest.mark.parametrize("owner", [Game, FiniteGame, Population, Solution, Certificate])
def test_members_and_their_signatures(owner):
    documented = listed(owner.__name__)
    public = {name for name in (*dir(owner), *owner.__annotations__) if not name.startswith("_")}
    if owner is Game:
        # A game has these only if it declares them.
        for name in documented.keys() & (set(DECLARED_BY_SIGNATURE) - public):
            assert documented.pop(name) == f"{name}({', '.join(SIGNATURES[name])})"
        public |= DECLARATIONS.keys()
    if owner is Solution:
        public |= {"game", "settings", "history"}
    if owner in (Game, FiniteGame):
        # These also hold Lightning's members, and what the solvers need of a game.
        assert documented.keys() <= public
    else:
        assert documented.keys() == public
    for name, code in documented.items():
        member = getattr(owner, name, None)
        assert code == (written_signature(name, member) if callable(member) else name)


def test_the_keys_of_the_summary(smfg):
    assert smfg("train", *TINY, "hydra.run.dir=run").code == 0
    documented = {key for row in rows("summary.json", "run-folder.md") for key in row[0]}
    assert documented == summary_of("run").keys()
