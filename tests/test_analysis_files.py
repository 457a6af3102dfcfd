"""What `smfg analyse` writes, what it refuses, and what it says of parts that give no result."""

import csv
import json
import re
import tarfile
from html.parser import HTMLParser

import pytest
from analysis_truth import Contagion, exact_slopes
from run_helpers import ROOT

from stackelberg_mfg import InputError, Solution, solve_equilibrium
from stackelberg_mfg.analysis import run, subject
from stackelberg_mfg.analysis.parts import PARTS, keys_of
from stackelberg_mfg.models import EmissionsTax
from stackelberg_mfg.reporting.latex import as_latex
from stackelberg_mfg.reporting.tables import Table

TAX = ["model=emissions_tax", "T=0.6", "dt=0.2", "solver=bellman", "hydra.run.dir=run"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


class Tags(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.names, self.sources, self.text = set(), [], ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.names.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_the_command_writes_every_part_and_leaves_the_run_alone(smfg, tmp_path, no_overview):
    assert smfg("train", *TAX).code == 0
    folder, before = tmp_path / "run", contents(tmp_path / "run")
    result = smfg("analyse", "run")
    assert result.code == 0
    assert all(part in result.err for part in PARTS)
    assert {path: path.read_bytes() for path in before} == before

    content = json.loads((folder / "analysis.json").read_text())
    statuses = {part: outcome["status"] for part, outcome in content["parts"].items()}
    assert statuses == dict.fromkeys(PARTS, "converged") | {"first_best_cost": "not_applicable"}
    assert content["first_best_cost"] is None
    documented = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "analysis.md").read_text(encoding="utf-8")))
    nested = [content["price_of_anarchy"], content["continuous_time"], content["finite_population"]["10"]]
    assert {key.removesuffix("_stderr") for one in (content, *nested) for key in one} <= documented

    page = Tags((folder / "analysis.html").read_text(encoding="utf-8"))
    assert len(page.sources) == 4
    assert all(source.startswith("data:image/png") for source in page.sources)
    assert "Does not apply, because the game has no payment" in page.text
    kinds = [path.suffix for path in (folder / "analysis").iterdir()]
    assert sorted(kinds) == [".csv"] * 5 + [".pdf"] * 4 + [".tex"] * 5
    with (folder / "analysis" / "sensitivities.csv").open(encoding="utf-8") as file:
        assert {row["parameter"]: float(row["derivative"]) for row in csv.DictReader(file)} == content[
            "sensitivities"
        ]


def test_parts_add_up_and_another_runs_are_dropped(tmp_path):
    solution = solve_equilibrium(Contagion(), 0.3)
    assert solution.analyse(parts="unregulated_cost")["parts"].keys() == {"unregulated_cost"}
    first = solution.analyse(tmp_path, "unregulated_cost")
    both = solution.analyse(tmp_path, ["continuous_time_cost"])
    assert both["unregulated_cost"] == first["unregulated_cost"]
    assert both["continuous_time_cost"] is None
    assert both["parts"]["continuous_time_cost"]["reason"].startswith(
        "Does not apply, because a DiscreteGame"
    )
    assert json.loads((tmp_path / "analysis.json").read_text()) == {"format_version": 2} | both

    other = solve_equilibrium(Contagion(), 0.5).analyse(tmp_path, "first_best_cost")
    assert "unregulated_cost" not in other
    assert not (tmp_path / "analysis" / "costs.csv").exists()
    (tmp_path / "analysis.json").write_text("{")
    assert solution.analyse(tmp_path, "first_best_cost")["parts"].keys() == {"first_best_cost"}


def test_a_part_whose_solve_fails_is_marked_and_one_that_breaks_spares_the_rest(tmp_path, monkeypatch):
    solution = solve_equilibrium(Contagion(), 0.3)
    whole = subject.Subject._settings
    monkeypatch.setattr(subject.Subject, "_settings", lambda *given: subject.replace(whole(*given), steps=1))
    monkeypatch.setitem(run._WORK, "unregulated_cost", lambda _: 1 / 0)
    content = solution.analyse(tmp_path, ["unregulated_cost", "best_constant_cost"])
    assert content["parts"]["unregulated_cost"]["status"] == "failed"
    assert all(content[key] is None for key in keys_of("unregulated_cost"))
    assert content["parts"]["best_constant_cost"]["status"] == "not_converged"
    assert content["parts"]["best_constant_cost"]["failures"]
    assert "Its own solve failed the certificate." in (tmp_path / "analysis.html").read_text(encoding="utf-8")
    assert r"not\_converged" in (tmp_path / "analysis" / "costs.tex").read_text(encoding="utf-8")


def test_names_stay_text(tmp_path):
    name = r"=$\frac{<b>$_1"
    game = type(
        "<script>$x^$", (Contagion,), {name: 0.4, "spread": property(lambda self: 2 * getattr(self, name))}
    )
    solve_equilibrium(game(), 0.3).analyse(tmp_path, "sensitivities")
    page = Tags((tmp_path / "analysis.html").read_text(encoding="utf-8"))
    assert not page.names & {"script", "b"}
    assert name in page.text
    assert "Analysis of <script>$x^$" in page.text
    extras = tmp_path / "analysis"
    assert f"\n'{name}," in (extras / "sensitivities.csv").read_text(encoding="utf-8")
    escaped = r"=\$\textbackslash{}frac\{\textless{}b\textgreater{}\$\_1 &"
    assert escaped in (extras / "sensitivities.tex").read_text(encoding="utf-8")
    assert (extras / "sensitivities.pdf").read_bytes().startswith(b"%PDF")


def test_latex_has_numbers_as_formulas_and_greek_as_symbols():
    rows = as_latex(Table(["[λ]", "50%"], [["a--b", -1.5e-7]])).splitlines()
    assert rows[0] == r"\begin{tabular}{lr}"
    assert rows[2::2] == [
        r"{[}$\lambda$] & 50\% \\",
        r"a-{}-{}b & $-1.5 \times 10^{-7}$ \\",
        r"\end{tabular}",
    ]


def test_what_is_refused(smfg, tmp_path):
    def refusal(*arguments):
        result = smfg("analyse", *arguments)
        assert result.code == 2
        return result.err

    assert "holds no finished run" in refusal("nowhere")
    assert "sensitivities" in refusal("nowhere", "sensitivity")
    solution = solve_equilibrium(Contagion(), 0.3)
    solution.save("own")
    assert "--trust" in refusal("own")
    (tmp_path / "own" / "summary.json").rename(tmp_path / "own" / "job.json")
    assert "smfg resume own" in refusal("own")
    (tmp_path / "own" / "sweep.json").touch()
    assert "holds a sweep" in refusal("own")
    with pytest.raises(InputError, match="Cannot write"):
        solution.analyse(tmp_path / "own" / "sweep.json")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_released_folder_has_its_multiplier_found_again(tmp_path):
    with tarfile.open(ROOT / "tests" / "released" / "runs.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    solution = Solution.load(tmp_path / "finished" / "nested")
    found = solution.analyse(parts="sensitivities")["sensitivities"]
    game = EmissionsTax(**solution.game.parameter_values())
    for name, slope in exact_slopes(game, ["k", "price", "impact", "damage"]).items():
        assert found[name] == pytest.approx(slope, 0.02)
    assert (tmp_path / "finished" / "nested" / "analysis.html").exists()
