"""The lists in pyproject.toml that are kept by hand."""

import tomllib

from packaging.requirements import Requirement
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
