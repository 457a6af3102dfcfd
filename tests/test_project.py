"""The lists in pyproject.toml that are kept by hand, the dependencies, and the Makefile."""

import re
import shutil
import subprocess
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name
from run_helpers import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def test_every_package_and_config_group_goes_into_the_wheel():
    packages = {".".join(path.parent.relative_to(ROOT / "src").parts) for path in ROOT.glob("src/**/*.py")}
    groups = {
        f"stackelberg_mfg.{'.'.join(p.parent.relative_to(ROOT).parts)}" for p in ROOT.glob("conf/**/*.yaml")
    }
    assert set(PROJECT["tool"]["setuptools"]["packages"]) == packages | groups


def test_every_dependency_has_a_tested_version_within_its_range():
    pins = [line.split("==") for line in (ROOT / "constraints.txt").read_text().splitlines() if "==" in line]
    tested = {canonicalize_name(name): version for name, version in pins}
    project = PROJECT["project"]
    extras = [line for lines in project["optional-dependencies"].values() for line in lines]
    for requirement in map(Requirement, project["dependencies"] + extras):
        if requirement.name != project["name"]:
            assert tested[canonicalize_name(requirement.name)] in requirement.specifier


def test_every_dependency_has_an_upper_bound():
    project = PROJECT["project"]
    extras = [
        line for name, lines in project["optional-dependencies"].items() if name != "dev" for line in lines
    ]
    assert [line for line in project["dependencies"] + extras if "<" not in line] == []


def test_private_parts_of_hydra_and_ray_are_used_in_one_file():
    private = re.compile(
        r"\b(hydra|hydra_plugins|omegaconf|ray|submitit|wandb)(\.\w+)*\._(internal|private|impl)"
    )
    users = [path.name for path in ROOT.glob("src/**/*.py") if private.search(path.read_text())]
    assert users == ["private_apis.py"]


def test_ray_still_starts_its_metadata_probe_where_we_switch_it_off():
    """Read from Ray's source, which is slow to import and must not be started here."""
    (package,) = find_spec("ray").submodule_search_locations
    node = Path(package, "_private/node.py").read_text()
    assert "def start_api_server(" in node and "self.start_api_server(" in node
    assert node.count("services.start_api_server(") == 1


@pytest.mark.parametrize(
    ("version", "refused"), [((3, 10), True), ((3, 11), False), ((3, 13), False), ((3, 14), True)]
)
def test_make_names_the_pythons_that_work(tmp_path, version, refused):
    assert SpecifierSet(PROJECT["project"]["requires-python"]).contains("{}.{}".format(*version)) != refused
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    # It claims that version, and runs nothing but -c.
    (tmp_path / "python.py").write_text(f"import sys; sys.version_info = {version}; exec(sys.argv[2])")
    done = subprocess.run(
        ["make", "run", f"PYTHON={sys.executable} python.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert ("3.11, 3.12 or 3.13" in done.stderr and "PYTHON=" in done.stderr) == refused
    assert ("Installing" in done.stdout) != refused
    assert not (tmp_path / ".venv").exists()
