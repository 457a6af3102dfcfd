import itertools
import subprocess
import sys

import numpy as np
import pytest
from report_samples import ParsedPage, read_rows, sample_curves, write_job

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.reporting.figures import png_bytes
from stackelberg_mfg.reporting.jobs import find_jobs
from stackelberg_mfg.reporting.sweep import build_report
from stackelberg_mfg.reporting.sweep_figures import draw_against, draw_policies
from stackelberg_mfg.reporting.tables import Table
from stackelberg_mfg.storage.files import write_json


@pytest.fixture
def sweep(tmp_path):
    for index, (nu, N, seed) in enumerate(itertools.product([100, 1, 10], [256, 1024], [0, 1])):
        overrides = {"model": "systemic_risk", "nu": nu, "N": N, "seed": seed}
        write_job(tmp_path / str(index), overrides, policy_error=(1 + seed) / (nu * N), principal_cost=-1 / 3)
    return tmp_path


def test_a_row_a_job_and_a_page_that_needs_no_other_file(sweep):
    table = build_report(sweep).splitlines()
    assert table[0].split()[:5] == ["job", "nu", "N", "seed", "status"]
    assert table[-1] == "12 jobs: 12 converged."

    rows = read_rows(sweep / "results.csv")
    assert [row["job"] for row in rows] == [str(index) for index in range(12)]
    for row in rows:
        assert float(row["policy_error"]) == (1 + int(row["seed"])) / (int(row["nu"]) * int(row["N"]))
        assert float(row["principal_cost"]) == -1 / 3

    page = ParsedPage(sweep / "report.html")
    assert {"Against nu", "Against N", "Policies"} <= set(page.texts)
    assert len(page.sources) == 3
    assert all(source.startswith("data:image/png;base64,") for source in page.sources)


def test_lines_are_means_over_seeds_inside_their_range(sweep):
    error = draw_against(find_jobs(sweep), "nu", ["nu", "N", "seed"]).axes[0]
    assert (error.get_xscale(), error.get_yscale()) == ("log", "log")
    nu = np.array([1, 10, 100])
    for line, N in zip(error.lines, [256, 1024], strict=True):
        assert np.allclose(line.get_xydata(), np.c_[nu, 1.5 / (nu * N)])
    band = error.collections[0].get_paths()[0].vertices
    assert set(band[band[:, 0] == 10, 1]) == {1 / 2560, 2 / 2560}


def test_every_policy_is_overlaid_and_the_exact_one_is_drawn_once(sweep):
    assert len(draw_policies(find_jobs(sweep), ["nu", "N", "seed"]).axes[0].lines) == 13


def test_negative_estimates_and_doubtful_jobs_stay_visible(tmp_path):
    write_job(tmp_path / "0", {"nu": 1}, exploitability=0.5, status="not_converged")
    write_job(tmp_path / "1", {"nu": 2}, exploitability=-1e-7)
    figure = draw_against(find_jobs(tmp_path), "nu", ["nu"])
    png_bytes(figure)
    bottom, top = figure.axes[1].get_ylim()
    assert bottom < -1e-7 and top > 0.5
    hollow, filled = figure.axes[1].collections[-1].get_facecolors()
    assert hollow.min() == 1 > filled.min()


def test_partial_failed_and_damaged_jobs_are_reported(tmp_path):
    jobs = [write_job(tmp_path / str(nu), {"model": "systemic_risk", "nu": nu}) for nu in range(1, 10)]
    (jobs[1] / "summary.json").unlink()
    write_json(jobs[2] / "summary.json", {"status": "failed"})
    (jobs[2] / "error.log").write_text("Traceback\nValueError: out of luck\n")
    (jobs[3] / "summary.json").write_text('{"format_version": 1, "status": "conv')
    (jobs[4] / "curves.csv").write_text("t,policy_0\n0.0,0.5\n0.1")
    (jobs[5] / "job.json").write_bytes(b"\xff\x00")
    (jobs[6] / "summary.json").write_text('{"format_version": 99, "status": "converged"}')
    write_json(
        jobs[7] / "summary.json", {"status": "converged", "principal_cost": "low", "policy_error": [1]}
    )
    write_json(jobs[8] / "summary.json", {"status": "interrupted", "principal_cost": 5.0})

    assert "model" not in build_report(tmp_path).splitlines()[0]
    rows = read_rows(tmp_path / "results.csv")
    assert [(row["status"], row["principal_cost"]) for row in rows] == [
        ("converged", "0.25"),
        ("unfinished", ""),
        ("failed", ""),
        ("damaged", ""),
        ("converged", "0.25"),
        ("converged", "0.25"),
        ("damaged", ""),
        ("converged", ""),
        ("interrupted", ""),
    ]
    text = " ".join(ParsedPage(tmp_path / "report.html").texts)
    for cause in ("out of luck", "curves.csv is missing or damaged", "job.json is damaged", "format 99"):
        assert cause in text
    assert str(tmp_path) not in text


def test_a_sweep_with_nothing_finished_has_a_report(tmp_path):
    write_json(tmp_path / "0" / "job.json", {"overrides": {"nu": 1}})
    assert build_report(tmp_path).endswith("1 job: 1 unfinished.")
    assert "img" not in ParsedPage(tmp_path / "report.html").tags


def test_games_of_different_shapes_share_a_report(tmp_path):
    contract = sample_curves(policy=False)
    write_job(tmp_path / "0", {"model": "wide", "a": [1, 2], "N": None}, sample_curves(30, dates=7))
    write_job(tmp_path / "1", {"model": "contract", "a": 1}, contract, policy_error=None, effort_error=0.1)
    build_report(tmp_path)
    assert {"Policies: wide", "Policies: contract"} <= set(ParsedPage(tmp_path / "report.html").texts)
    assert [row["a"] for row in read_rows(tmp_path / "results.csv")] == ["[1, 2]", "1"]


def test_separate_runs_are_compared_with_or_without_overrides(tmp_path):
    write_job(tmp_path / "a", {})
    write_job(tmp_path / "b", {"gamma": 3})
    (write_job(tmp_path / "saved", {}) / "job.json").unlink()
    build_report(tmp_path)
    assert "Against gamma" in ParsedPage(tmp_path / "report.html").texts
    legend = draw_policies(find_jobs(tmp_path), ["gamma"]).legends[0]
    assert [text.get_text() for text in legend.texts] == ["gamma=default", "gamma=3", "job saved", "exact"]


def test_names_stay_text(tmp_path):
    names = [
        "<script>alert(1)</script>",
        "=1+1",
        "@SUM(A1)",
        "-2+3",
        "$\\broken{$",
        'a,"b"',
        "\x1b[2J\nz",
        "名前",
    ]
    for index, name in enumerate(names):
        write_job(tmp_path / str(index), {"wandb.name": name, "status": "mine"}, failures=[name])
    assert "\x1b" not in build_report(tmp_path)

    rows = read_rows(tmp_path / "results.csv")
    expected = [names[0], "'=1+1", "'@SUM(A1)", "'-2+3", names[4], names[5], "\\x1b[2J\\nz", "名前"]
    assert [row["wandb.name"] for row in rows] == expected
    assert (rows[0]["override.status"], rows[0]["status"]) == ("mine", "converged")
    page = ParsedPage(tmp_path / "report.html")
    assert "script" not in page.tags
    assert set(names[:6]) <= set(page.texts)
    assert Table(["x"], [["a|<b>"]]).markdown().splitlines()[2] == "| a\\|\\<b\\> |"


def test_a_folder_without_runs_is_refused_and_left_alone(tmp_path):
    with pytest.raises(InputError, match="holds no runs"):
        build_report(tmp_path)
    with pytest.raises(InputError, match="is not a folder"):
        build_report(tmp_path / "typo")
    assert not list(tmp_path.iterdir())


def test_reporting_loads_neither_torch_nor_wandb_nor_pyplot(tmp_path):
    write_job(tmp_path / "0", {"nu": 1})
    script = (
        "import sys; from stackelberg_mfg.reporting import dashboard, overview, sweep, wandb_run;"
        "sweep.build_report(sys.argv[1]);"
        "print(sorted({'torch', 'wandb', 'hydra', 'matplotlib.pyplot'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True).strip() == "[]"
