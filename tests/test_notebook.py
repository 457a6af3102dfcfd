"""What a terminal and a notebook show."""

import io
import sys

import nbformat
import pytest
from nbclient import NotebookClient
from run_helpers import ROOT

import stackelberg_mfg as smfg
from stackelberg_mfg.models import BeachBar


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [(Terminal, None, True), (Terminal, False, False), (io.StringIO, None, False)],
)
def test_a_terminal_shows_progress_unless_told_not_to(monkeypatch, stream, progress, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    smfg.solve_equilibrium(BeachBar(places=4, bar=1, horizon=2), 1.0, progress=progress)
    assert ("certifying" in sys.stderr.getvalue()) == shown == bool(sys.stderr.getvalue())


def test_a_name_stays_text_in_the_table():
    game = type("<b>Bar</b>", (BeachBar,), {})(places=4, bar=1, horizon=2)
    table = smfg.solve_equilibrium(game, 1.0)._repr_html_()
    assert "&lt;b&gt;Bar" in table and "<b>" not in table and ">converged<" in table


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_the_example_runs_and_shows_each_result_once(tmp_path, monkeypatch):
    for name in ("JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    notebook = nbformat.read(ROOT / "examples/fishery.ipynb", 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": str(tmp_path)}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output.data for output in outputs if "data" in output]
    assert ">converged<" in shown[0]["text/html"]
    assert sum("image/png" in data for data in shown) == 1
    assert "certifying" in "".join(output.text for output in outputs if output.get("name") == "stdout")
    assert "Warning" not in "".join(output.text for output in outputs if output.get("name") == "stderr")
