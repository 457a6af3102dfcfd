"""The benchmark's bookkeeping and verdicts, on made-up measurements. Nothing here is timed."""

import json
from importlib import import_module
from pathlib import Path

import pytest
import torch


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent / "benchmarks")
    return import_module


@pytest.fixture
def run(load, monkeypatch, tmp_path):
    """Runs the benchmark with the default solver's rows changed, and gives (exit code, cases, verdict)."""

    def run_with(*options, **changes):
        measured, typical = [], {"train_seconds": 4.0, "error": 0.003, "optimum_from_aim": 0.078}

        def measure(case, *_):
            measured.append(case.key)
            row = {"name": case.name, "seed": case.seed, "wall_seconds": 9.0, "status": "converged"}
            if case.name == "baseline":
                return row | {"train_seconds": 100.0, "error": 0.03}
            return row | typical | (changes if case.seed else {})

        monkeypatch.setattr(load("measure"), "measure", measure)
        parts = ["--parts", "baseline", "default", "--seeds", "0", "1", "--opponent-seeds", "0"]
        code = load("run").main(["--folder", str(tmp_path), *parts, *options])
        lines = (tmp_path / "results.md").read_text(encoding="utf-8").splitlines()
        return code, measured, next(line for line in lines if line.startswith("| Default training"))

    return run_with


@pytest.mark.parametrize("fault", [{"train_seconds": 7.0}, {"error": 0.006}, {"status": "not_converged"}])
def test_one_bad_seed_misses_the_target(run, fault):
    assert run(**fault)[2].endswith("| **no** |")


def test_only_failed_cases_are_measured_again(run, tmp_path):
    code, measured, verdict = run(failure="exit code 1")
    assert (code, measured) == (1, ["baseline-seed0", "default-seed0", "default-seed1"])
    assert "failed" in verdict
    code, measured, verdict = run()
    assert (code, measured) == (0, ["default-seed1"])
    assert "25.0 times as fast" in verdict
    assert verdict.endswith("| yes |")
    with pytest.raises(SystemExit, match="another --folder"):
        run("--threads", "2")
    assert len(json.loads((tmp_path / "results.json").read_text())["measurements"]) == 3


def test_arithmetic_is_counted_forwards_and_backwards(load):
    x, weight = torch.ones(2, 5, 3), torch.ones(3, 4, requires_grad=True)
    with load("probes").Arithmetic() as counted:
        (x @ weight).tanh().sum().backward()
        with torch.inference_mode():
            x @ weight
    assert counted.work == {("matmul flops", torch.float32): 3 * 2 * 10 * 3 * 4, ("tanh", torch.float32): 40}
