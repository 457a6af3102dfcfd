"""The code of the README and the tutorial runs as written, and gives what they say."""

import re
import shlex

import numpy as np
import pytest
from run_helpers import ROOT

from stackelberg_mfg.exact import exact_solution
from stackelberg_mfg.models import EmissionsTax
from stackelberg_mfg.trainer import quiet_lightning

PAGE = (ROOT / "docs" / "own-game.md").read_text(encoding="utf-8")
PYTHON = re.findall(r"```python\n(.*?)```", PAGE, re.S)


def test_the_readmes_game():
    (block,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S)
    page = {"__name__": "__main__"}
    exec(block, page)
    exact = exact_solution(EmissionsTax(delta=0, damage=4, r=2))
    assert page["solution"].status == "converged"
    np.testing.assert_allclose(page["solution"].curves["policy_0"], exact.curves["policy_0"], atol=0.01)


def test_every_link_leads_to_a_file_and_a_heading():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for link in re.findall(r"\]\((?!http)(.+?)\)", page.read_text(encoding="utf-8")):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            assert target.exists(), (page.name, link)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
                anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
                assert anchor in anchors, (page.name, link)


def test_the_first_game_is_the_example_file():
    assert PYTHON[0] in (ROOT / "examples" / "groundwater.py").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_command(smfg, tmp_path):
    (tmp_path / "groundwater.py").write_text(PYTHON[0], encoding="utf-8")
    (command,) = re.findall(r"```bash\nsmfg (.*?)\n```", PAGE)
    result = smfg(*shlex.split(command))
    assert result.code == 0
    assert re.search(r"status +converged", result.out)


@pytest.mark.slow
def test_the_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = {"__name__": "__main__"}
    with quiet_lightning():
        for block in PYTHON:
            exec(block, page)

    for name in ("solution", "flat", "contract", "city", "backlog", "toll", "coarse"):
        assert page[name].status == "converged", (name, page[name].certificate.failures)
    assert page["toll"].curves["mean_control_0"] == pytest.approx(3 / 8, abs=0.01)
    assert page["charge"].shape == page["investment"].shape == (3, 1)
    assert page["farms"].states.shape == (101, 500, 1)
    np.testing.assert_array_equal(page["reloaded"].policy([0.0, 0.5, 1.0]), page["charge"])
    assert page["flat"].principal_cost > page["solution"].principal_cost + 0.01
    effort = page["contract"].curves["mean_control_0"]
    worth = np.mean(4 * np.log1p(page["wages"] / 4)) - np.mean(effort**2) / 2
    assert worth == pytest.approx(1, abs=0.06)
    assert page["city"].curves["mean_state_1"][-1] > page["city"].unregulated_curves["mean_state_1"][-1]
