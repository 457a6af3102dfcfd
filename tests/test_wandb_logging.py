"""The real W&B client, offline or against servers of these tests' own on the loopback address."""

import json
import os
import shlex
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from report_samples import sample_solution

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.reporting import wandb_run as run_module
from stackelberg_mfg.reporting import wandb_server
from stackelberg_mfg.reporting.dashboard import build_dashboard, publish_dashboard
from stackelberg_mfg.reporting.wandb_run import wandb_run
from stackelberg_mfg.runs.config.keys import job_for

MADE_UP_KEY = "0" * 40


@pytest.fixture(autouse=True)
def closed_port(tmp_path, monkeypatch):
    """An empty home, and as W&B's address a port that we hold and on which nothing listens."""
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    (tmp_path / "home").mkdir()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for name in ("NETRC", "WANDB_ENTITY", "WANDB_IDENTITY_TOKEN_FILE", "WANDB_CONFIG_DIR", "XDG_CONFIG_HOME"):
        monkeypatch.delenv(name, raising=False)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{held.getsockname()[1]}"
        monkeypatch.setenv("WANDB_BASE_URL", f"http://{address}")
        yield address
        if "wandb" in sys.modules:
            sys.modules["wandb"].teardown()


@pytest.fixture
def server(closed_port, monkeypatch):
    """A stand-in for W&B that records what it is asked, and gives one answer to everything."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            stand_in.requests.append(self.rfile.read(int(self.headers.get("Content-Length", 0))))
            if self.command == "POST":
                stand_in.awake.wait()
            body = json.dumps(stand_in.answer).encode()
            self.send_response(stand_in.status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        do_HEAD = do_POST

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as stand_in:
        stand_in.requests, stand_in.status, stand_in.awake = [], 401, threading.Event()
        stand_in.awake.set()
        stand_in.answer = {"errors": [{"message": "user is not logged in"}]}
        threading.Thread(target=stand_in.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{stand_in.server_port}")
        monkeypatch.delenv("WANDB_MODE")
        yield stand_in
        stand_in.awake.set()
        if "wandb" in sys.modules:
            sys.modules["wandb"].teardown()
        stand_in.shutdown()


def read_runs(folder):
    """The records of each offline run below `folder`, by type."""
    runs = []
    for path in sorted(folder.rglob("offline-run-*/*.wandb")):
        records = {}
        # What `wandb leet inspect` runs when offline, without starting another Python.
        command = [sys.modules["wandb"].util.get_core_path(), "leet", "inspect", "--no-observability"]
        command += ["--json", "--run-file", path, path.parents[1]]
        offline = {**os.environ, "WANDB_MODE": "offline"}
        for line in subprocess.check_output(command, text=True, env=offline).splitlines():
            record = json.loads(line)
            records.setdefault(record["type"], []).append(record[record["type"]])
        runs.append(records)
    return runs


def logged(run):
    """The names in the run's history, summary and config."""
    return {
        "history": {key.partition(".")[0] for record in run["history"] for key in record["item"]},
        "summary": {key for record in run["summary"] for key in record["update"]},
        "config": set(run["run"][0]["config"]["update"]),
    }


def test_a_run_reads_back_as_logged(tmp_path):
    solution = sample_solution(losses=[3.0, float("nan"), 1.0])
    (tmp_path / "last.ckpt").write_bytes(b"weights")
    with wandb_run({"nu": 10.0, "a": [1.0, 2.0]}, tmp_path, group="g", name="<b>", tags=["x"]) as log:
        for row in solution.history:
            log.log_step(row)
        log.log_solution(solution, tmp_path)

    (run,) = read_runs(tmp_path)
    start, rows = run["run"][0], [record["item"] for record in run["history"]]
    assert (start["run_group"], start["display_name"], start["tags"]) == ("g", "<b>", ["x"])
    assert start["config"]["update"]["a"] == [1, 2]
    assert [(row["train/step"], row["train/loss"]) for row in rows[:3:2]] == [(0, 3), (2, 1)]
    assert [row["curves/policy_0"] for row in rows[3:]] == list(solution.curves["policy_0"])
    assert [row["exact/policy_0"] for row in rows[3:]] == list(solution.exact_curves["policy_0"])
    assert any(record["update"].get("result/status") == "converged" for record in run["summary"])
    (entry,) = run["artifact"][0]["manifest"]["contents"]
    assert Path(entry["local_path"]).read_bytes() == b"weights"
    assert run["exit"][0]["exit_code"] == 0
    assert not {"stats", "environment"} & set(run)


def test_a_jobs_names_reach_wandb_whatever_the_environment_says(tmp_path, monkeypatch):
    for name, value in {
        "PROJECT": "theirs",
        "NAME": "theirs",
        "TAGS": "a,b",
        "RUN_GROUP": "g",
        "NOTES": "n",
    }.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    monkeypatch.setenv("WANDB_DIR", "~")
    job = job_for(["logger=wandb", "wandb.project=mine", "wandb.tags=[]"])
    with wandb_run({}, tmp_path / "run", **job.wandb):
        pass
    start = read_runs(tmp_path / "home")[0]["run"][0]
    assert [start[key] for key in ("project", "display_name", "run_group", "notes")] == [
        "mine",
        "theirs",
        "g",
        "n",
    ]
    assert not start.get("tags")


def test_segments_are_separate_runs_in_one_group_and_failures_exit_non_zero(tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_RUN_ID", "shared")
    with pytest.raises(KeyboardInterrupt), wandb_run({}, tmp_path):
        raise KeyboardInterrupt
    with wandb_run({}, tmp_path):
        pass
    runs = read_runs(tmp_path)
    assert sorted(run["exit"][0]["exit_code"] for run in runs) == [0, 1]
    assert len({run["run"][0]["run_id"] for run in runs}) == 2
    assert len({run["run"][0]["run_group"] for run in runs}) == 1


def test_an_open_run_is_neither_adopted_nor_finished(tmp_path):
    with wandb_run({}, tmp_path / "outer") as outer:
        with wandb_run({}, tmp_path / "inner") as inner:
            inner.log_step({"step": 1})
        outer.log_step({"step": 2})
    steps = [[record["item"]["train/step"] for record in run["history"]] for run in read_runs(tmp_path)]
    assert steps == [[1], [2]]


def goes_offline(folder, capsys):
    with wandb_run({}, folder) as log:
        log.log_step({"step": 0})
    notice = next(line for line in capsys.readouterr().err.splitlines() if "W&B is offline" in line)
    *command, path = shlex.split(notice.rpartition("with: ")[2])
    assert command == ["wandb", "sync"] and list(Path(path).glob("*.wandb"))
    assert len(read_runs(folder)[0]["history"]) == 1
    return notice


def test_without_a_key_nothing_is_contacted(tmp_path, server, capsys):
    assert "no API key" in goes_offline(tmp_path / "it's; $(mine)", capsys)
    with pytest.raises(InputError, match="no API key"):
        publish_dashboard("project", "team")
    assert server.requests == []


def test_without_a_network_the_run_goes_offline(tmp_path, closed_port, monkeypatch, capsys):
    monkeypatch.delenv("WANDB_MODE")
    netrc = tmp_path / "home" / ".netrc"
    netrc.write_text(f"machine {closed_port}\n  login user\n  password {MADE_UP_KEY}\n")
    assert "does not answer" in goes_offline(tmp_path, capsys)
    with pytest.raises(InputError, match="does not answer"):
        publish_dashboard("project", "team")


def test_a_silent_server_is_given_up(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(wandb_server, "_ANSWER_SECONDS", 0.2)
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setenv("WANDB_API_KEY", MADE_UP_KEY)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{silent.getsockname()[1]}")
        assert "does not answer" in goes_offline(tmp_path, capsys)


def test_a_server_that_stalls_before_the_run_opens_is_given_up(tmp_path, server, monkeypatch, capsys):
    monkeypatch.setenv("WANDB_API_KEY", MADE_UP_KEY)
    monkeypatch.setitem(run_module._SETTINGS, "init_timeout", 1)
    server.awake.clear()
    assert "could not be opened" in goes_offline(tmp_path, capsys)


def test_a_server_that_stalls_during_the_run_is_given_up(tmp_path, server, monkeypatch, capsys):
    monkeypatch.setenv("WANDB_API_KEY", MADE_UP_KEY)
    monkeypatch.setitem(run_module._SETTINGS, "finish_timeout", 0.5)
    project = {"id": "1", "name": "project", "entity": {"id": "1", "name": "team"}}
    opened = {"bucket": {"id": "1", "name": "run", "displayName": "run", "project": project}}
    server.status, server.answer = (
        200,
        {"data": {"viewer": {"id": "1", "entity": "team"}, "upsertBucket": opened}},
    )
    with wandb_run({}, tmp_path) as log:
        server.awake.clear()
        log.log_step({"step": 0})
    notices = capsys.readouterr().err
    assert "/team/project/runs/" in notices and "Upload the rest with: wandb sync" in notices


def test_a_refused_key_means_offline(tmp_path, server, monkeypatch, capsys):
    monkeypatch.setenv("WANDB_API_KEY", MADE_UP_KEY)
    assert "could not be opened" in goes_offline(tmp_path, capsys)
    with pytest.raises(InputError, match="W&B refused the dashboard"):
        publish_dashboard("project", "team")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mode": "ofline"}, "Did you mean 'offline'"),
        ({"project": "a/b"}, "a/b"),
        ({"tags": [""]}, "(?i)tag"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause), wandb_run({}, tmp_path, **options):
        pass


def test_the_dashboard_is_sent_to_the_server(server, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", MADE_UP_KEY)
    viewer = {"id": "1", "entity": "team", "username": "user"}
    view = {"view": {"id": "1", "name": "nw-abc-v"}, "inserted": True}
    server.status, server.answer = 200, {"data": {"viewer": viewer, "upsertView": view}}
    assert publish_dashboard("project").endswith("/team/project?nw=abc")
    (sent,) = (json.loads(body)["variables"] for body in server.requests if b"upsertView" in body)
    assert (sent["entityName"], sent["projectName"]) == ("team", "project")
    assert "train/loss" in sent["spec"]


@pytest.mark.usefixtures("no_sweep_figures")
def test_a_real_sweep_logs_every_metric_of_the_dashboard(tmp_path, smfg):
    folder = tmp_path / "sweep"
    tiny = ["dt=0.5", "N=32", "steps=2", "logger=wandb", f"hydra.sweep.dir={folder}"]
    assert smfg("train", "-m", "model=systemic_risk,contract_mean_state", *tiny).code == 0
    runs = read_runs(folder)
    assert len(runs) == 2 and len({run["run"][0]["run_group"] for run in runs}) == 1
    assert all(len(run["artifact"]) == 1 for run in runs) and (folder / "0" / "metrics.csv").exists()
    names = {kind: logged(runs[0])[kind] | logged(runs[1])[kind] for kind in ("history", "summary", "config")}

    kinds = {"SummaryMetric": "summary", "Config": "config"}
    for section in build_dashboard("project", "team").sections:
        for panel in section.panels:
            fields = [getattr(panel, field, []) for field in ("x", "y", "metrics", "media_keys")]
            metrics = [
                metric for field in fields for metric in (field if isinstance(field, list) else [field])
            ]
            assert metrics, panel.title
            for metric in metrics:
                assert getattr(metric, "name", metric) in names[kinds.get(type(metric).__name__, "history")]
